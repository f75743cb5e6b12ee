"""The fast formulas against the definitions, on the same probes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spectra import DEFLATING, FAMILIES, dense_power, lopsided, noise, with_spectrum

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._estimators import sketch
from mubtrace_gpu._operators import as_operator
from mubtrace_gpu._probes import make_probes


def drawn(A, probes, count):
    """Each probe's columns, scaled so that their forms add up to one sample."""
    operator = as_operator(A, "numpy", None)
    return [operator.probes(probes.stream, i, 1) * probes.weight**0.5 for i in range(count)]


def terms(B, sketched, x):
    Q = np.linalg.qr(B @ np.hstack(sketched))[0]
    y = x - Q @ (Q.conj().T @ x)
    return np.trace(Q.conj().T @ B @ Q), np.vdot(y, B @ y), np.vdot(y, y), len(B) - Q.shape[1]


def sample(B, sketched, x, shift):
    inside, form, norm, dimension = terms(B, sketched, x)
    return inside + form + shift * (dimension - norm)


def shift_from(B, probes):
    parts = [terms(B, probes[:j] + probes[j + 1 :], x) for j, x in enumerate(probes)]
    return sum(part[1] for part in parts) / sum(part[2] for part in parts)


@pytest.mark.parametrize("probe", FAMILIES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_xtrace_leaves_out_whole_probes(backend, probe, dtype):
    A = lopsided(70, dtype)
    B, probes = A @ A, drawn(A, make_probes(probe, 70, 3), 11)
    others = [probes[:i] + probes[i + 1 :] for i in range(11)]
    samples = [sample(B, o, x, shift_from(B, o)) for o, x in zip(others, probes, strict=True)]
    e = mt.trace(A, power=2, method="xtrace", samples=11, probe=probe, seed=3, backend=backend)
    assert e.value == pytest.approx(np.mean(samples), rel=1e-10)
    assert e.stderr >= np.std(samples, ddof=1) / 11**0.5 * (1 - 1e-8)


@pytest.mark.parametrize("probe", FAMILIES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_hutch_plus_plus_samples_the_rest_with_fresh_probes(backend, probe, dtype):
    A, family = lopsided(70, dtype), make_probes(probe, 70, 3)
    sketched = drawn(A, family, 5)
    shift = shift_from(A, sketched)
    samples = [sample(A, sketched, x, shift) for x in drawn(A, family.fork(1), 6)]
    e = mt.trace(A, method="hutch++", samples=11, probe=probe, seed=3, backend=backend)
    assert e.value == pytest.approx(np.mean(samples), rel=1e-10)
    assert e.stderr == pytest.approx(np.std(samples, ddof=1) / 6**0.5, rel=1e-8)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_sketch_grown_in_steps_equals_one_drawn_at_once(backend, dtype):
    A = lopsided(300, dtype, decay=0.9)
    grown = mt.trace(A, method="xtrace", rtol=1e-3, seed=0, backend=backend)
    assert grown.samples > 16
    at_once = mt.trace(A, method="xtrace", samples=grown.samples, seed=0, backend=backend)
    assert grown.value == pytest.approx(at_once.value, rel=1e-10)


@pytest.mark.parametrize("method", [*DEFLATING, "auto"])
@pytest.mark.parametrize("samples", [40, None])
def test_backend_and_batch_size_change_only_rounding(backend, method, samples, monkeypatch):
    monkeypatch.setattr(sketch, "MAX_COLUMNS", 48)
    A = with_spectrum(np.arange(1, 301.0) ** -0.5)
    keywords = {"power": 3, "method": method, "samples": samples, "rtol": 2e-3, "seed": 5}
    expected = mt.trace(A, backend="numpy", **keywords)
    monkeypatch.setattr(type(get_backend(backend)), "batch_columns", lambda *_: 6)
    e = mt.trace(A, backend=backend, **keywords)
    assert (e.samples, e.matvecs, e.method) == (expected.samples, expected.matvecs, expected.method)
    assert e.interval == pytest.approx(expected.interval, rel=1e-10)


@given(
    n=st.integers(30, 60),
    rank=st.integers(0, 6),
    power=st.integers(1, 4),
    dtype=st.sampled_from([float, complex]),
    probe=st.sampled_from(FAMILIES),
    method=st.sampled_from(DEFLATING),
    seed=st.integers(0, 2**32),
)
def test_a_low_rank_is_caught_whole(n, rank, power, dtype, probe, method, seed):
    A = noise((n, rank), seed, dtype) @ noise((rank, n), seed + 1, dtype)
    e = mt.trace(A, power=power, method=method, samples=28, probe=probe, seed=seed)
    assert abs(e.value - np.trace(dense_power(A, power))) <= 1e-11 * np.linalg.norm(A) ** power
