"""One of the processes of the distributed test: `python -m tests.calibration.worker FILE`."""

import sys
from unittest.mock import patch

import torch

import evlayers as ev
from evlayers.calibration import distributed, trial
from tests.calibration.sites import trained
from tests.control import sites


def final_weights():
    """The last checkpoint of each loss, and of a controller. A batch of one idles a process."""
    found = {}
    for loss, batch_days in (("mean", 7), ("cvar", 7), ("service", 1)):
        changes = {
            "model": {"presence": {"set": "none"}, "smoothing": 0.01},
            "split": {"test_share": 0.5},
            "training": {"loss": loss, "cvar_level": 0.6, "batch_days": batch_days, "epochs": 1},
        }
        changes["training"]["tolerance"] = 1e-9
        trained(changes, checkpoint=lambda _, tensors, loss=loss: found.update({loss: tensors}))
    config = sites.config(training={"epochs": 1, "batch_days": 5, "tolerance": 1e-9})
    with patch.multiple(trial, RULE_GRIDS={}, PLAN_GRIDS={}):
        ev.train(config, *sites.data(), checkpoint=lambda _, tensors: found.update(site=tensors))
    # A bias under a softmax has no gradient, and Adam scales up the rounding in its place.
    found["site"] = {k: v for k, v in found.get("site", {}).items() if not k.endswith("2.bias")}
    return found


if __name__ == "__main__":
    with distributed.process_group():
        assert distributed.processes() == 2
        result = final_weights()
        assert any(result.values()) == distributed.is_leader()
        if distributed.is_leader():
            torch.save(result, sys.argv[1])
