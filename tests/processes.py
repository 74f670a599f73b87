"""Run the tests' scripts in processes of their own, alone or as two ranks over gloo.

Imports take longer than most scripts, so each is forked from a process that has imported the large libraries.
That one has imported neither Lightning nor this project, and runs nothing itself.
"""

import gc
import multiprocessing
import os
import runpy
import signal
import socket
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache
from importlib import import_module
from multiprocessing.connection import wait
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

# Only a hang should reach this, however busy the machine is.
PATIENCE_SECONDS = 1200

# Tests with this mark share a worker, and so the imports and their module's launches.
launches = pytest.mark.xdist_group("launches")

RANKS = [{"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"} for rank in "01"]
_LIBRARIES = ["torch._dynamo", "torch.distributed.fsdp", "torchmetrics"]
_INHERITED = ["PATH", "OMP_NUM_THREADS", "HF_HUB_OFFLINE", "HF_HUB_DISABLE_TELEMETRY"]


def _import_libraries():
    gc.disable()
    for name in _LIBRARIES:
        import_module(name)
    gc.freeze()
    gc.enable()


@cache
def _parent():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _import_libraries)


def _be_script(command, environment, log):
    os.setsid()  # so that what the script starts can be ended with it
    # On busy cores, collectives are several times slower if gloo's threads may preempt each other on waking.
    with suppress(AttributeError, OSError):  # Linux only
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    with log.open("a") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = command
    runpy.run_path(command[0], run_name="__main__")


def _fork_and_wait(command, environments, log):
    """The exit codes. The first failure ends the rest, which would wait for it in vain."""
    fork, deadline = multiprocessing.get_context("fork"), time.monotonic() + PATIENCE_SECONDS
    running = processes = [fork.Process(target=_be_script, args=(command, one, log)) for one in environments]
    try:
        for process in processes:
            process.start()
        while running and not any(p.exitcode for p in processes) and time.monotonic() < deadline:
            wait([process.sentinel for process in running], 1)
            running = [process for process in running if process.is_alive()]
        return [process.exitcode for process in processes]
    finally:
        for process in processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def run(script, folder, *arguments, environments=({},)):
    """Run `python script FOLDER *arguments` in each environment at once, and return all that was printed."""
    # As under torchrun, the launcher serves the ranks' store. So no other program can take the port first.
    listener = socket.create_server(("127.0.0.1", 0))
    host, port = listener.getsockname()
    store = dist.TCPStore(host, port, is_master=True, master_listen_fd=listener.detach())
    shared = {"MASTER_ADDR": host, "MASTER_PORT": str(store.port), "TORCHELASTIC_USE_AGENT_STORE": "True"}
    shared |= {name: os.environ[name] for name in _INHERITED}
    shared["PYTHONPATH"] = os.pathsep.join(sys.path)  # the code under test, and not an installed copy
    shared |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    command, log = [str(Path(__file__).parent / script), str(folder), *arguments], folder / "log.txt"
    codes = _parent().submit(_fork_and_wait, command, [shared | one for one in environments], log).result()
    assert set(codes) == {0}, f"exit codes {codes}\n{log.read_text()[-4000:]}"
    return log.read_text()


def on_two_ranks(script, folder, *arguments, starts_ranks=False):
    """What the ranks saved as rank-N.pt in `folder`. With `starts_ranks`, that is left to the script's Trainer."""
    run(script, folder, *arguments, environments=[{}] if starts_ranks else RANKS)
    return [torch.load(path, weights_only=True) for path in sorted(folder.glob("rank-*.pt"))]
