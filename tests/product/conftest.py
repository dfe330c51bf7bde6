import shutil
from dataclasses import dataclass

import pytest

from evlayers.cli import main
from tests.product.sites import write_site


@dataclass
class Result:
    status: int
    out: str
    err: str

    def refused(self, *words):
        """Bad input ends in one message, which holds all of `words`."""
        errors = [line for line in self.err.splitlines() if line.startswith("error")]
        message = self.err.partition("error: ")[2]
        return (self.status, self.out, len(errors)) == (2, "", 1) and all(
            word in message for word in words
        )


@pytest.fixture
def evlayers(capsys):
    def run(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """A folder with config.toml, sessions.csv, prices.csv and tomorrow.csv."""
    return write_site(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="session")
def trained(site):
    """A run that no test may change."""
    assert main(["train", str(site / "config.toml"), "--out", str(site / "run")]) == 0
    return site / "run"


@pytest.fixture
def run_copy(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "copy")
