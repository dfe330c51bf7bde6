"""`python -m evlayers`, which is also what `torchrun -m evlayers` starts."""

import sys

from evlayers.cli import main

if __name__ == "__main__":
    sys.exit(main())
