"""The examples in the public functions' docstrings run on the demo's dataset."""

import doctest
import inspect

import pytest

import bids_flipqc
from bids_flipqc.testing.demo import write_demo

PUBLIC = [getattr(bids_flipqc, name) for name in bids_flipqc.__all__]


@pytest.mark.parametrize("function", list(filter(inspect.isfunction, PUBLIC)))
def test_the_example_runs(function, own_demo, monkeypatch):
    bids, _ = own_demo
    monkeypatch.chdir(bids.parent)
    if function is bids_flipqc.check_gradients:
        # The tests' copy of the demo has only the participants with a BOLD run.
        write_demo(bids, ["sub-06"])
    if function is bids_flipqc.check_dicom:
        write_demo(bids, ["sub-07"])
    [example] = doctest.DocTestFinder().find(function, globs={})
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
