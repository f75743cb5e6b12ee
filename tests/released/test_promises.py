"""Programs written against a release keep working, and the results that they stored still open.

Each release has two files here, named for its commit, which that release wrote itself: see
released_interface.py and released_calls.py. Never write them again.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from datasets import FOLDER
from released_calls import BY_DEFAULT, result_of
from released_interface import interface

import mubtrace_gpu as mt

HERE = Path(__file__).parent
RELEASES = sorted(path.stem for path in HERE.glob("*.pickle"))
STORED = {name: pickle.loads((HERE / f"{name}.pickle").read_bytes()) for name in RELEASES}
RESULTS = [(release, name) for release in RELEASES for name in STORED[release][0]]


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_no_name_default_option_or_json_key_is_lost(release, tmp_path, small_demo):
    then = json.loads((HERE / f"{release}.json").read_text())
    commands = [name.split()[1] for name in then if name.startswith("mubtrace ")]
    now = interface(tmp_path, commands)
    lost = {name: set(then[name].split()) - set(now[name].split()) for name in then}
    assert {name: words for name, words in lost.items() if words} == {}
    for name in (name for name in then if name.endswith("()")):
        added = set(now[name].split()) - set(then[name].split())
        assert all("=" in parameter for parameter in added), f"{name} needs a new argument"


@pytest.mark.parametrize(("release", "name"), RESULTS)
def test_a_call_gives_what_it_gave(release, name):
    then, now = STORED[release][0][name], result_of(name)
    assert isinstance(now, type(then))
    assert type(now.value) is type(then.value)
    for attribute in "seed", "converged", "confidence":
        assert getattr(now, attribute) == getattr(then, attribute)
    np.testing.assert_array_equal(getattr(now, "labels", ()), getattr(then, "labels", ()))
    if name in BY_DEFAULT:
        rounding = 1e-9 * np.abs(then.value)
        assert np.all(now.interval[0] <= then.interval[1] + rounding)
        assert np.all(then.interval[0] <= now.interval[1] + rounding)
    else:
        for attribute in "samples", "random_bits", "method":
            assert getattr(now, attribute) == getattr(then, attribute)
        # In the releases too, a sketch's value moves by up to 8e-7 between OpenBLAS's kernels.
        rtol = 1e-5 if now.method in ("hutch++", "xtrace") else 1e-9
        # And these two move by up to 6e-8 if the weights change in their last bits.
        rtol = 1e-6 if name in ("log_spanning_trees", "kirchhoff_index") else rtol
        np.testing.assert_allclose(now.value, then.value, rtol=rtol)


def assert_opens_whole(result, attributes):
    assert isinstance(result, mt.Estimate)
    assert result.to_dict() == attributes
    assert result.method in repr(result)
    assert len({result, pickle.loads(pickle.dumps(result))}) == 1


@pytest.mark.parametrize(("release", "name"), RESULTS)
def test_a_stored_result_opens(release, name):
    results, attributes = STORED[release]
    assert_opens_whole(results[name], attributes[name])


@pytest.mark.parametrize("release", RELEASES)
def test_stored_results_can_be_plotted(release):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    for result in STORED[release][0].values():
        assert result.plot(figure.subplots()).has_data()
        figure.clear()


@pytest.mark.parametrize("release", RELEASES)
def test_the_samples_beside_the_data_open(release):
    folder = FOLDER.parent / "released" / release
    if not folder.exists():
        pytest.skip(f"there is no {folder}")
    results = pickle.loads((folder / "results.pickle").read_bytes())
    attributes = json.loads((folder / "results.json").read_text())
    assert results.keys() == attributes.keys()
    for name, result in results.items():
        assert_opens_whole(result, attributes[name])
