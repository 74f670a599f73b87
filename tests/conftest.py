import gc
import os
import shutil

import torch
from hypothesis import settings

# Tests run side by side and start processes of their own; more threads would only contend.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1")

# Runs sync every file, so on a disk the tests would spend much of their time waiting.
if os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free > 4e9:
    os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", "/dev/shm")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

collect_ignore = ["on_device"]  # test_devices.py runs these


def pytest_collection_finish():
    # accelerate collects garbage before each training run, and would walk every imported module each time.
    gc.collect()
    gc.freeze()


def pytest_collection_modifyitems(items):
    # It is one long test, and at its place near the end it would leave the other worker idle.
    items.sort(key=lambda item: item.path.name != "test_devices.py")
