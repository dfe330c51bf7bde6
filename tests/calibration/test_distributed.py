import os
import socket
import subprocess
import sys
from pathlib import Path

import torch

from tests.calibration.worker import final_weights


def test_two_processes_learn_what_one_does(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.calibration.worker", tmp_path / "weights.pt"],
            cwd=Path(__file__).parents[2],
            env=os.environ | shared | {"RANK": rank, "OMP_NUM_THREADS": "1"},
        )
        for rank in "01"
    ]
    try:
        alone = final_weights()
        assert [worker.wait(600) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    # Adam's moments are compared too: the weights alone would hide a gradient of the wrong size.
    torch.testing.assert_close(torch.load(tmp_path / "weights.pt"), alone, rtol=1e-4, atol=1e-7)
    assert all(state["planner.layer.energy.quantities.high.raw"] != 0 for state in alone.values())
