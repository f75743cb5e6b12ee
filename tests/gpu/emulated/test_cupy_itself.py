"""Why the emulated device can be trusted: CuPy computes on it what NumPy does, and differs from
NumPy where its manual and its source say that it does.
"""

import cupy
import cupyx
import cupyx.scipy.linalg
import cupyx.scipy.sparse
import numpy as np
import pytest
import scipy.sparse
from gpu import emulator
from numpy.testing import assert_allclose, assert_array_equal, assert_array_max_ulp

RNG = np.random.default_rng(0)
SPECIAL = [0, -0.0, 1, -1, 0.5, 2.5, np.inf, -np.inf, np.nan, 1e22, 1e-30]
REALS = np.append(RNG.standard_normal(500) * 10.0 ** RNG.integers(-3, 3, 500), SPECIAL)


# These are NVIDIA's own routines, of up to hundreds of instructions each.
@pytest.mark.parametrize(
    ("name", "dtype", "ulps"),
    [
        *[("exp", "f8", 1), ("log", "f8", 1), ("sin", "f8", 2), ("cbrt", "f8", 1)],
        *[("power", "f8", 2), ("hypot", "f8", 2), ("arctan2", "f8", 2), ("rint", "f8", 0)],
        *[("exp", "f4", 2), ("log1p", "f4", 1), ("cos", "f4", 2), ("divide", "f4", 0)],
    ],
)
def test_elementary_functions(name, dtype, ulps):
    operands = [x.astype(dtype) for x in (REALS, REALS[::-1])][: getattr(np, name).nin]
    found = getattr(cupy, name)(*map(cupy.asarray, operands)).get()
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(*(x.astype(np.longdouble) for x in operands)).astype(dtype)
    normal = np.isfinite(expected) & (abs(expected) >= np.finfo(dtype).tiny)
    assert_array_max_ulp(found[normal], expected[normal], ulps)
    assert_allclose(found[~normal], expected[~normal], atol=np.finfo(dtype).tiny)


@pytest.mark.parametrize(
    "expression",
    [
        "i // (j | 1), i % (j | 1), i * j, i >> (j & 63)",
        "i.astype('i1') * j.astype('i1'), i.astype('u4') // 7, i.astype('f4'), x.astype('i4')",
        "x.astype('f2') + x.astype('f2')[::-1], xp.where(x > 0, x, i), xp.maximum(i, j)",
        "(x + 1j * x[::-1]) / (x[::-1] - 2j), abs(x + 1j)",
        "X.sum(axis=0), X.max(axis=1), X[:, ::2].argmax(axis=0), X.T.mean(), (X > 0).sum()",
        "xp.cumsum(i % 9), xp.cumsum(X, axis=0), xp.flatnonzero(x > 0), x[x > 0], x[j % 9]",
        "xp.sort(x), xp.argsort(i), xp.searchsorted(xp.sort(x), x), xp.bincount(i % 9, x)",
        "X @ X.T, X @ X[0], xp.concatenate([X, X[::-1]]), xp.linalg.eigvalsh(X.T @ X)",
    ],
)
def test_arrays(expression):
    i, j = np.random.default_rng(1).integers(-(2**62), 2**62, (2, 3000))
    x = np.random.default_rng(2).standard_normal(3000) * 100
    host = {"i": i, "j": j, "x": x, "X": x.reshape(300, 10)}
    found = eval(expression, {"xp": cupy} | {name: cupy.asarray(a) for name, a in host.items()})
    for result, expected in zip(found, eval(expression, {"xp": np} | host), strict=True):
        assert result.dtype == expected.dtype
        if expected.dtype.kind in "iu":
            assert_array_equal(result.get(), expected)
        else:
            assert_allclose(result.get(), expected, rtol=1e-12, atol=1e-9)


LANES = np.arange(32)
WORDS = RNG.integers(1, 2**32, 32, np.uint64)
# What each lane of a warp gets from its word w, in CUDA and in Python.
INTRINSICS = {
    "__shfl_up_sync(~0u, w, 3)": WORDS[np.where(LANES < 3, LANES, LANES - 3)],
    "__shfl_down_sync(~0u, w, 3, 8)": WORDS[np.where(LANES % 8 < 5, LANES + 3, LANES)],
    "__shfl_xor_sync(~0u, w, 5)": WORDS[LANES ^ 5],
    "__shfl_sync(~0u, w, 2, 16)": WORDS[LANES // 16 * 16 + 2],
    "t < 4 ? __shfl_sync(15, w, 3) : 0": np.where(LANES < 4, WORDS[3], 0),
    "__ballot_sync(~0u, t % 3 == 0)": [sum(1 << t for t in range(0, 32, 3))] * 32,
    "2 * __any_sync(~0u, t == 7) + __all_sync(~0u, t != 7)": [2] * 32,
    "__brev(w)": [int(f"{w:032b}"[::-1], 2) for w in WORDS],
    "__clz(w >> t)": [32 - (int(w) >> t).bit_length() for t, w in enumerate(WORDS)],
    "__ffs(w) + 64 * __popc(w)": [
        (w & -w).bit_length() + 64 * w.bit_count() for w in WORDS.tolist()
    ],
    "__umulhi(w, w)": WORDS * WORDS >> 32,
    "__byte_perm(w, t, 0x0413)": (WORDS >> 24)
    + (WORDS & 0xFF00)
    + LANES * 2**16
    + (WORDS % 256 << 24),
    "__funnelshift_l(w, w, t)": [
        (w << t | w >> 32 - t) % 2**32 for t, w in enumerate(WORDS.tolist())
    ],
    "__fadd_ru(16777216.f, t + 0.5f) - __fadd_rd(16777216.f, t + 0.5f)": [2] * 32,
    "__double2int_rz(sqrt(-1.0 - t)) + __float2int_rz(sqrtf(-1.f - t))": [2**31] * 32,
    "__double2uint_rn(t - 2.5)": np.maximum(np.rint(LANES - 2.5), 0),
}


def test_intrinsics():
    lines = (f"out[32 * {row} + t] = {call};" for row, call in enumerate(INTRINSICS))
    code = f"""extern "C" __global__ void run(const unsigned* words, unsigned* out) {{
        const unsigned t = threadIdx.x, w = words[t]; {" ".join(lines)} }}"""
    out = cupy.empty((len(INTRINSICS), 32), np.uint32)
    cupy.RawKernel(code, "run")((1,), (32,), (cupy.asarray(WORDS, np.uint32), out))
    for found, (call, expected) in zip(out.get(), INTRINSICS.items(), strict=True):
        assert_array_equal(found, expected, call)


def test_host_and_device_arrays_do_not_mix():
    x = cupy.ones(3)
    for slip in lambda: np.asarray(x), lambda: x + np.ones(3), lambda: np.full(3, 1.0, like=x):
        with pytest.raises(TypeError):
            slip()


def test_an_index_out_of_range_wraps_around():
    assert cupy.arange(3)[cupy.asarray([4, -5])].tolist() == [1, 1]


def test_single_precision_denormals_are_flushed():
    assert (cupy.asarray([1e-20], np.float32) * np.float32(1e-20)).get() == 0
    assert (cupy.asarray([1e-160]) * 1e-160).get() > 0


def test_cholesky_raises_only_when_it_is_told_to():
    cupy.linalg.cholesky(A := -cupy.eye(3))
    with cupyx.errstate(linalg="raise"), pytest.raises(np.linalg.LinAlgError, match="potrf"):
        cupy.linalg.cholesky(A)


def test_a_triangular_solve_casts_its_right_side():
    found = cupyx.scipy.linalg.solve_triangular(cupy.eye(2, dtype="f4"), cupy.full(2, 1 + 1e-12))
    assert (found.dtype, found.tolist()) == (np.float32, [1, 1])


def test_a_sparse_product_tidies_its_matrix_and_is_in_fortran_order():
    arrays = np.array([1.0, 2, 3]), np.array([1, 1, 0], "i4"), np.array([0, 2, 3], "i4")
    A = cupyx.scipy.sparse.csr_matrix(tuple(map(cupy.asarray, arrays)), shape=(2, 2))
    Y = A @ cupy.eye(2)
    assert (A.nnz, Y.flags.c_contiguous, Y.tolist()) == (2, False, [[0, 3], [3, 0]])


def test_sparse_conversions_and_sums():
    A = scipy.sparse.random(9, 9, 0.3, "csr", rng=0)
    B = cupyx.scipy.sparse.csr_matrix(cupy.asarray(A.toarray()))
    assert_allclose((B.tocoo().tocsc().tocsr() - 2 * B.T).toarray().get(), (A - 2 * A.T).toarray())


def test_random_numbers_have_their_law():
    random, n = cupy.random.RandomState(0), 10_000
    for x, mean, deviation in [
        (random.rand(n), 0.5, 12**-0.5),
        (random.normal(3, 2, n, np.float32), 3, 2),
        (random.standard_normal(n), 0, 1),
        (cupy.random.default_rng(0).integers(0, 3, n), 1, (2 / 3) ** 0.5),
    ]:
        assert abs(x.get().mean() - mean) < 4 * deviation / n**0.5
        assert x.get().std() == pytest.approx(deviation, rel=4 / (2 * n) ** 0.5)


def test_the_pool_rounds_caches_and_runs_out():
    pool, memory = cupy.cuda.MemoryPool(), emulator.memories[0]
    before = memory.used
    with cupy.cuda.using_allocator(pool.malloc):
        address = cupy.empty(1000, np.uint8).data.ptr
        assert (pool.used_bytes(), pool.free_bytes(), memory.used - before) == (0, 1024, 1024)
        assert cupy.empty(600, np.uint8).data.ptr == address
        memory.capacity = before + 2000
        with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
            cupy.empty(4000, np.uint8)
    assert memory.used == before  # it freed its cache before it gave up


def test_a_raw_kernel_ignores_strides_and_runs_on_an_empty_grid():
    code = 'extern "C" __global__ void second(const double* x, double* y) { *y = x[1]; }'
    x, y = cupy.arange(6.0), cupy.zeros(1)
    cupy.RawKernel(code, "second")((0,), (1,), (x[::3], y))
    assert y.get() == 1


def test_the_columns_of_a_tall_block_are_summed_by_one_block_of_threads():
    X = cupy.ones((4096, 8))
    with emulator.recording() as record:
        X.sum(axis=0)
    (launch,) = record.launches
    assert (launch.blocks, launch.loads, launch.stores) == (1, X.size, 8)
    assert launch.busiest == X.size // launch.threads + 1
