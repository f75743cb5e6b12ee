"""The checks of the GPU path. They need Linux, g++ and the gpu-proof extra, but no GPU.

They run the backend in three ways, none of which says anything about its speed:

    standin/   our own small imitation of CuPy, which plain `pytest` uses for the tests here
    emulator/  the unmodified CuPy wheel on an emulated device, for the tests in emulated/
    NVRTC      machine code for real architectures, which is compiled and not run

The headers of those two packages say what each shows and what it cannot. On a machine with a GPU,
the fixtures `gpu` and `any_gpu` give the real backend as well.
"""

import pytest
from gpu import needs, standin

from mubtrace_gpu._backends import get_backend, why_missing

REAL = [] if why_missing("cupy") else ["real"]


@pytest.fixture
def machine():
    """The stand-in's machine, with the cupy backend loaded on it and nothing counted yet."""
    needs.compiler()
    with standin.installed() as machine:
        get_backend("cupy")
        machine.clear_counts()
        yield machine


def _cupy_backend(request):
    if request.param != "real":
        machine = request.getfixturevalue("machine")
        machine.backwards = machine.finds_races = request.param == "backwards"
    return get_backend("cupy")


@pytest.fixture(params=["forwards", "backwards", *REAL])
def gpu(request):
    """The cupy backend: on the shim, with threads in either order, and on a GPU if present.

    Backwards, it also looks for races.
    """
    return _cupy_backend(request)


@pytest.fixture(params=["stand-in", *REAL])
def any_gpu(request):
    """The same, where the order of threads is not at issue."""
    return _cupy_backend(request)
