import pytest

from mubtrace_gpu._estimators.spectral import course


@pytest.fixture
def no_memory(monkeypatch):
    """No factorisation or dense matrix fits, so every sum is sampled by Lanczos."""
    monkeypatch.setattr(course, "free_bytes", lambda: 0)
