"""No thread's work grows with a hub's degree, and no long reduction runs on a few blocks.

Each call runs beside a hub of about 2,000 neighbours, and again beside one of about 16,000. All its
launches are held to the rules, CuPy's own too. Those of cuSPARSE, CUB and Thrust are imitated, and
so are not counted.
"""

import collections
import inspect
import itertools

import cupy
import numpy as np
import pytest
from gpu import emulator, loads
from gpu.calls import CALLS, GRAPH_FUNCTIONS, OTHER_CALLS, on_device
from matrices import rmat

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.cuda import matrix
from mubtrace_gpu._backends.cuda.sources import INSTANCES
from mubtrace_gpu._backends.interface import Csr
from mubtrace_gpu._estimators.spectral import configurations
from mubtrace_gpu._estimators.spectral.forecasts import Refinement, SamplingCosts
from mubtrace_gpu._linalg.preconditioners import Fsai, Nystrom

pytestmark = pytest.mark.long
SIDES = 45, 128
# So few loads and stores hold nobody up. A block of 256 threads that took all of the larger hub's
# row would read 64 entries a thread. A thread of `add_rows` reads up to 256 blocks of any row.
SHORT = collections.defaultdict(lambda: 48, add_rows=400)
FEW_BLOCKS = 8
# These would take the work to the host or to cuSOLVER.
FACTORISATIONS = [
    *("dense Cholesky", "band Cholesky", "sparse Cholesky", "dense LU", "sparse LU"),
    *("eigenvalues", "eigenvalues of components", "eigenvectors"),
]


def faults(launches_at):
    """Return the kernels that break each rule, given the launches of a call on a grid of any side.

    A launch waits for a hub if its busiest thread is far above the mean, and has over twice the
    work that any had beside a hub an eighth as large. It is narrow if its few blocks each read
    about a number for each row. `count_nearby` may, but looks at only 128 rows of any matrix.
    """
    small, large = map(launches_at, SIDES)
    assert large
    before = {name: launch.busiest for name, launch in loads.busiest(small).items()}
    waiting = {
        each.name
        for each in large
        if each.busiest > max(SHORT[each.name], 8 * loads.mean(each), 2 * before.get(each.name, 0))
    }
    narrow = {
        each.name
        for each in large
        if each.blocks <= FEW_BLOCKS and each.loads >= 0.9 * SIDES[1] ** 2 * each.blocks
    }
    return {"waiting": waiting, "narrow": narrow - {"count_nearby"}}


NONE = {"waiting": set(), "narrow": set()}


def faults_of(call, make=loads.field_with_intercept, place="last"):
    def launches_at(side):
        given = on_device(make(side, place))
        with emulator.recording() as record:
            call(given)
        return record.launches

    return faults(launches_at)


def in_turn(names):
    """Give each call one place of the hub. Every kernel meets all three in the first test."""
    return pytest.mark.parametrize(("name", "place"), [*zip(names, itertools.cycle(loads.PLACES))])


@pytest.mark.parametrize("place", loads.PLACES)
def test_every_kernel_that_reads_a_sparse_matrix(place):
    launches = {side: loads.passes_beside_a_hub(side, place) for side in SIDES}
    assert faults(launches.get) == NONE
    ours = loads.kernels_of(*INSTANCES.keys() - {"probes", "columns"})
    unseen = ours - {launch.name for launch in launches[SIDES[1]]}
    assert unseen == {"check_values", "strongest_earlier"}  # of a flat array, and of a dense one


@in_turn(CALLS)
def test_every_estimator(name, place, restrict):
    restrict(without=FACTORISATIONS)
    function, options, _ = CALLS[name]
    make = loads.graph_with_hub if function in GRAPH_FUNCTIONS else loads.field_with_intercept
    assert faults_of(lambda A: function(A, seed=0, **options), make, place) == NONE


@in_turn(OTHER_CALLS)
def test_every_other_call(name, place, restrict):
    restrict(without=[] if name.startswith("exact") else FACTORISATIONS)
    function, call = OTHER_CALLS[name]

    def weighted(side, place):
        return loads.with_weights(loads.graph_with_hub(side, place))

    make = weighted if function in GRAPH_FUNCTIONS else loads.field_with_intercept
    assert faults_of(lambda A: call(A, samples=16, seed=0), make, place) == NONE


def test_no_public_function_is_left_out():
    public = set(filter(inspect.isfunction, (getattr(mt, name) for name in mt.__all__)))
    called = {call[0] for call in (*CALLS.values(), *OTHER_CALLS.values())}
    assert public - called == {mt.read_graph, mt.read_matrix, mt.available_backends}


@in_turn(["fsai", "nystrom", "colours"])
def test_every_reduction_of_variance(name, place, restrict, monkeypatch):
    """With so few probes, none would be chosen for its own sake."""
    monkeypatch.setattr(configurations, "KINDS", [Fsai(), Nystrom(6)])
    monkeypatch.setattr(Nystrom, "applies", lambda *_: True)
    if name == "colours":
        once = Refinement(name, 1, 8)
        monkeypatch.setattr(SamplingCosts, "refinement", lambda _, f: None if f.tried else once)
    restrict(only=["sampling" if name == "colours" else f"sampling with {name}"])

    def call(A):
        assert name in mt.logdet(A, samples=20, seed=0).method

    assert faults_of(call, place=place) == NONE


def test_walks_within_a_dense_block_are_not_repeated():
    """A row that followed them all would look at 80³ entries."""
    A, gpu, cpu = loads.with_dense_blocks(SIDES[1]), get_backend("cupy"), get_backend("numpy")
    A = Csr(A.shape[0], A.indptr, A.indices, A.data)
    with emulator.recording() as record:
        found = gpu.entries(A.mapped(gpu.to_device)).neighbourhoods(gpu.ones(A.n), 40)
    assert max(launch.busiest for launch in record.launches) < 20 * 80**2
    expected = cpu.entries(A).neighbourhoods(np.ones(A.n), 40)
    assert found.indices.tolist() == expected.indices.tolist()


BY_ROWS = """extern "C" __global__
void planted(const int* indptr, const double* data, long long n, long long team, double* sums) {
    const long long t = blockIdx.x * blockDim.x + threadIdx.x, i = t / team;
    if (i >= n) return;
    double sum = 0;
    for (long long e = indptr[i] + t % team; e < indptr[i + 1]; e += team) sum += data[e];
    atomicAdd(sums + i, sum);
}"""


@pytest.mark.parametrize("team", [1, 32, 256], ids=["a thread", "a warp", "a block"])
def test_a_kernel_with_so_many_threads_for_each_row_is_found(team):
    def call(A):
        n, kernel = A.shape[0], cupy.RawKernel(BY_ROWS, "planted")
        kernel((-(-n * team // 256),), (256,), (A.indptr, A.data, n, team, cupy.zeros(n)))

    assert faults_of(call) == NONE | {"waiting": {"planted"}}


def test_rows_that_are_not_cut_are_found(monkeypatch, only_sampling):
    monkeypatch.setattr(matrix, "_MIN_BLOCK_TERMS", 2**30)
    found = faults_of(lambda A: mt.logdet(A, samples=8, seed=0))
    assert found["waiting"] >= {"row_discs", "scale_rows"}


@pytest.mark.parametrize(
    "reduce",
    [lambda X: X.sum(axis=0), lambda X: X[:, 0].max(), lambda X: X.T.copy().sum(axis=1)],
    ids=["down a tall block", "strided", "along a few rows"],
)
def test_a_reduction_on_few_blocks_is_found(reduce):
    assert faults_of(lambda A: reduce(cupy.ones((A.shape[0], 4))))["narrow"]


def test_each_node_s_triangles_take_at_most_three_times_the_loads_of_their_total(monkeypatch):
    """So do their own kernels, unless each triangle has a weight to read, or no hub has a mask."""
    graph = rmat(13)
    total, *counts, weighted = loads.triangle_loads(graph, *loads.COUNTS)
    assert (counts <= 3 * total).all()
    assert weighted[0] <= 3 * total[0]
    monkeypatch.setattr(loads.HUB_COUNT, lambda *_, **__: 0)
    assert (loads.triangle_loads(graph, "node_triangles") > 3 * total).any()
