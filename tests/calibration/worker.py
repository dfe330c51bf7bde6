"""One of the processes of the distributed test: `python -m tests.calibration.worker FILE`."""

import sys

import torch

from evlayers.calibration import distributed
from tests.calibration.sites import trained


def final_weights():
    """For each loss, the last checkpoint. Batches of one leave a process without a day."""
    found = {}
    for loss, batch_days in (("mean", 7), ("cvar", 7), ("service", 1)):
        changes = {
            "model": {"presence": {"set": "none"}, "smoothing": 0.01},
            "split": {"test_share": 0.5},
            "training": {"loss": loss, "cvar_level": 0.6, "batch_days": batch_days, "epochs": 1},
        }
        changes["training"]["tolerance"] = 1e-9
        trained(changes, checkpoint=lambda _, tensors, loss=loss: found.update({loss: tensors}))
    return found


if __name__ == "__main__":
    with distributed.process_group():
        assert distributed.processes() == 2
        result = final_weights()
        assert bool(result) == distributed.is_leader()
        if result:
            torch.save(result, sys.argv[1])
