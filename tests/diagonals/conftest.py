import pytest

from mubtrace_gpu._estimators.diagonals import driver, matrix_functions


@pytest.fixture
def no_exact_route(monkeypatch):
    """A small matrix then is treated as one that is too large to factorise or to sweep."""
    monkeypatch.setattr(matrix_functions, "_at_once", lambda *_: None)
    monkeypatch.setattr(driver.Driver, "_route", lambda *_: None)
