"""What help() shows of the public functions can be followed as it stands."""

import doctest
import inspect
import re

import pytest

import mubtrace_gpu as mt

FUNCTIONS = sorted(mt._MODULE_OF)
KEYWORDS = list(inspect.signature(mt.trace).parameters)
COMMON = KEYWORDS[KEYWORDS.index("samples") :]


@pytest.mark.parametrize("name", [*FUNCTIONS, "Estimate", "MUB"])
def test_the_example_imports_all_that_it_needs(name):
    example = doctest.DocTestParser().get_doctest(getattr(mt, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_text_names_each_argument_that_is_not_common_to_all(name):
    function = getattr(mt, name)
    text = function.__doc__.partition(">>>")[0]
    if borrowed := re.search(r"arguments are those of `(\w+)`", text):
        text += getattr(mt, borrowed[1]).__doc__
    arguments = set(inspect.signature(function).parameters) - set([] if name == "trace" else COMMON)
    assert arguments <= set(re.findall(r"\w+", text))
