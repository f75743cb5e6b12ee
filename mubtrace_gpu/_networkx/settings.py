"""The settings of the backend's calls, for which NetworkX's functions have no keywords."""

from dataclasses import replace

from .._sampling.settings import MAX_SAMPLES, PROBE, Notice, Settings

# NetworkX's results have no interval, so a bound on rounding beyond `rtol` brings a warning.
_EXACT = Settings(
    samples=None,
    rtol=1e-6,
    atol=0.0,
    confidence=0.95,
    max_samples=MAX_SAMPLES,
    probe=PROBE,
    seed=0,
    backend="auto",
    precision=None,
    progress=False,
    client=None,
    exact=True,
)


def exact() -> Settings:
    """Return the settings of one call, which has an early warning of its own."""
    return replace(_EXACT, notice=Notice())
