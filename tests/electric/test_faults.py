"""Each pass has a file of SQL before and after, in faults/. harness/faults.py gives its form."""

import inspect
import re

import pytest

from authz.electric import faults
from harness import dialect, evaluator, standin
from harness.faults import EXAMPLES, examples_of, outcome

each_pass = pytest.mark.parametrize("one", faults.PASSES, ids=lambda one: one.name)


def test_each_pass_has_a_file_and_each_file_a_pass():
    assert sorted(path.stem for path in EXAMPLES.iterdir()) == sorted(p.name for p in faults.PASSES)


@each_pass
def test_a_pass_is_described_in_one_sentence(one):
    assert one.run.__doc__.endswith(".")
    assert "\n" not in one.run.__doc__


@each_pass
def test_the_service_makes_of_each_example_what_its_file_says(one):
    examples = list(examples_of(one))
    assert [example._replace(after=outcome(one, example)) for example in examples] == examples


@each_pass
def test_the_first_example_needs_its_pass(one, monkeypatch):
    first = next(examples_of(one))
    monkeypatch.setattr(faults, "PASSES", [other for other in faults.PASSES if other is not one])
    assert outcome(one, first) != first.after


def test_the_stand_in_does_not_ask_the_passes_where_to_err():
    source = "".join(map(inspect.getsource, (dialect, evaluator, standin)))
    imports = re.findall(r"^\s*(?:from|import) (authz\S*)", source, re.M)
    assert {name.split(".")[1] for name in imports} == {"standin"}
