"""Run one of the tests' scripts as two processes over gloo."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import torch


def on_two_ranks(script, folder):
    """What each rank saved as rank-N.pt in `folder`, which is the script's argument."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {name: os.environ[name] for name in ("PATH", "OMP_NUM_THREADS", "HF_HUB_OFFLINE")}
    shared |= {"PYTHONPATH": os.pathsep.join(sys.path), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    shared |= {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    shared |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    command, log_path = [sys.executable, Path(__file__).parent / script, folder], folder / "log.txt"
    with log_path.open("w") as log:
        processes = [
            subprocess.Popen(command, env=shared | {"RANK": rank, "LOCAL_RANK": rank}, stdout=log, stderr=log)
            for rank in "01"
        ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0], log_path.read_text()[-4000:]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"rank-{rank}.pt", weights_only=True) for rank in range(2)]
