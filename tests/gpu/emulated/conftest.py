"""These run on the real CuPy: python tests/gpu/emulate.py -m pytest --all tests/gpu/emulated"""

import pytest
from gpu import emulator

collect_ignore_glob = [] if emulator.is_installed() else ["test_*.py"]


@pytest.fixture(autouse=True)
def whole_devices():
    """Undo what a test did to the capacity of a device."""
    capacities = [memory.capacity for memory in emulator.memories]
    yield
    for memory, capacity in zip(emulator.memories, capacities, strict=True):
        memory.capacity = capacity
