"""What happens when CuPy, its driver, its libraries or its cuSPARSE bindings let us down."""

import importlib
import json
import multiprocessing
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from gpu import needs
from gpu.awkward import integers
from gpu.standin.linalg import CuSparseError
from gpu.standin.machine import CUDARuntimeError

import mubtrace_gpu as mt
from mubtrace_gpu import _backends
from mubtrace_gpu._cli import main

A = scipy.sparse.csr_array(integers((50, 50), float))
OPTIONS = {"power": 3, "samples": 20, "seed": 0}


def raiser(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


def no_driver():
    raise CUDARuntimeError("cudaErrorInsufficientDriver: CUDA driver version is insufficient")


def without(library):
    def look_up(name):
        raise (ImportError if name == library else AttributeError)(f"Failure finding lib{name}.so")

    return lambda patch: patch.setattr("cupy.cuda.__getattr__", look_up, raising=False)


BREAKAGES = {
    "CuPy is not installed": lambda patch: patch.setitem(sys.modules, "cupy", None),
    "older than 14.1": lambda patch: patch.setattr("cupy.__version__", "13.6.0"),
    "ROCm": lambda patch: patch.setattr("cupy.cuda.runtime.is_hip", True),
    "no NVIDIA driver": lambda patch: patch.setattr("cupy.cuda.runtime.getDeviceCount", no_driver),
    "no GPU": lambda patch: patch.setattr("gpu.standin.machine.devices", 0),
    "cannot load cuSPARSE": without("cusparse"),
    "cannot load cuBLAS": without("cublas"),
    "cannot load cuSOLVER": without("cusolver"),
    "libnvrtc": lambda patch: patch.setattr(
        "cupy.RawKernel.__call__", raiser(RuntimeError("\nFailure finding libnvrtc.so\nin folders"))
    ),
    "before Pascal": lambda patch: patch.setattr(
        "cupy.cuda.runtime.getDeviceProperties", lambda _: {"major": 5}
    ),
    "probes differ": lambda patch: patch.setattr("cupy.RawKernel.__call__", lambda *_: None),
    "Out of memory": lambda patch: patch.setattr("gpu.standin.machine.capacity", 0),
}


@pytest.mark.parametrize("reason", BREAKAGES)
def test_auto_falls_back_and_info_says_why(machine, capsys, reason):
    with pytest.MonkeyPatch.context() as patch:
        BREAKAGES[reason](patch)
        _backends._load.cache_clear()
        assert "cupy" not in mt.available_backends()
        assert mt.trace(np.eye(600), power=2).backend != "cupy"
        with pytest.raises(ValueError, match=reason) as caught:
            mt.trace(A, backend="cupy")
        assert "\n" not in str(caught.value)
        assert main(["info"]) == 0
    assert reason in capsys.readouterr().out


def test_a_cupy_that_does_not_import(machine, tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('===') from OSError('libcudart is gone')")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        patch.delitem(sys.modules, "cupy")
        patch.setattr("glob.glob", lambda pattern: ["a device"])
        _backends._load.cache_clear()
        assert "does not import (libcudart is gone)" in _backends.why_missing("cupy")


def test_cupy_is_not_imported_where_there_is_plainly_no_driver(machine, tmp_path):
    (tmp_path / "cupy.py").write_text("raise SystemExit")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        patch.delitem(sys.modules, "cupy")
        patch.setattr("sys.platform", "linux")
        patch.setattr("glob.glob", lambda pattern: [])
        patch.setattr("ctypes.CDLL", raiser(OSError()))
        _backends._load.cache_clear()
        assert "no NVIDIA driver" in _backends.why_missing("cupy")


def test_info_names_the_device(machine, capsys):
    assert main(["info", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["default_backend"] == "cupy"
    assert found["backends"]["cupy"]["detail"] == (
        "stand-in (GPU 0 of 2, sm_80), 1.0 of 1.0 GiB free, CuPy 14.2.0, CUDA 13.0, "
        "driver for CUDA 13.0"
    )


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_inherit_the_gpu(machine, monkeypatch):
    error = CUDARuntimeError("cudaErrorInitializationError: initialization error")
    monkeypatch.setattr("cupy.cuda.runtime.getDeviceCount", raiser(error))
    assert _backends.why_missing("cupy") is None
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert "forked process" in pool.apply(_backends.why_missing, ("cupy",))


def test_real_cupy_is_imported_only_on_demand_and_never_breaks_auto():
    needs.cupy_wheel()
    script = """
import os, sys
os.environ["CUDA_VISIBLE_DEVICES"] = ""
import mubtrace_gpu as mt
assert mt.trace([[2]], backend="numpy").value == 2 and "cupy" not in sys.modules
import cupy
assert mt.trace([[2]]).backend != "cupy"
mt.trace([[2]], backend="cupy")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "backend 'cupy' is not available: CuPy finds no " in done.stderr.splitlines()[-1]


def swap_order(patch, cusparse):
    create = cusparse.createDnMat

    def by_columns(rows, cols, ld, values, kind, order):
        return create(rows, cols, rows, values, kind, cusparse.CUSPARSE_ORDER_COL)

    patch.setattr(cusparse, "createDnMat", by_columns)


def refuse_large(patch, cusparse):
    create = cusparse.createCsr
    refuse = raiser(CuSparseError("CUSPARSE_STATUS_NOT_SUPPORTED"))
    patch.setattr(cusparse, "createCsr", lambda n, *rest: (refuse if n == 50 else create)(n, *rest))


BINDING_FAULTS = {
    "disagrees": swap_order,
    "failed for float64": lambda patch, cs: patch.setattr(cs, "dnMatSetValues", lambda *_: 0),
    "AttributeError": lambda patch, cs: patch.delattr(cs, "spMM_bufferSize"),
    "TypeError": lambda patch, cs: patch.setattr(cs, "spMM", lambda handle: None),
    "NOT_SUPPORTED": refuse_large,
}


@pytest.mark.parametrize("reason", BINDING_FAULTS)
def test_faulty_bindings_give_one_warning_and_the_right_answer(machine, monkeypatch, reason):
    BINDING_FAULTS[reason](monkeypatch, importlib.import_module("cupy_backends.cuda.libs.cusparse"))
    expected = mt.trace(A, backend="numpy", **OPTIONS).value
    with pytest.warns(RuntimeWarning, match=reason) as caught:
        assert mt.trace(A, backend="cupy", **OPTIONS).value == expected
    assert len(caught) == 1
    machine.clear_counts()
    assert mt.trace(A, backend="cupy", **OPTIONS).value == expected
    assert machine.counts["spMM"] == 0 < machine.counts["public_products"]


def test_cupy_matrices_are_copied_to_the_host_if_the_backend_cannot_load(machine):
    given = importlib.import_module("cupy").asarray(np.eye(3))
    with pytest.MonkeyPatch.context() as patch:
        BREAKAGES["cannot load cuSOLVER"](patch)
        _backends._load.cache_clear()
        found = mt.trace(given)
    assert found.value == 3
    assert found.backend != "cupy"
