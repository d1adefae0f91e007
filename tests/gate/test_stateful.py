"""After any sequence of edits and runs, the gate passes only if it would after a fresh run."""

import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from bids_flipqc.checks.base import CheckOptions
from bids_flipqc.gate.dataset import assess_dataset
from bids_flipqc.gate.flags import RELEASE, STRICT
from bids_flipqc.gate.reviews import Reviews
from tests.gate import simulation
from tests.gate.simulation import Study, head, path_of
from tests.helpers import bids_flipqc

NAMES = [f"ses-{s}_{kind}" for s in "ab" for kind in ("T1w", "FLAIR", "task-x_sbref")]
FILTERS = [
    *[()] * 3,
    ("--force",),
    *(("--session-label", label) for label in "ab"),
    ("--session-label", "b", "--force"),
    ("--task-id", "x"),
    *({kind: {"session": label}} for kind in ("t1w", "anat", "sbref") for label in "ab"),
]
names = st.sampled_from(NAMES)
# (person, mirrored, contrast). Most images are correct, so that the gate often passes.
heads = st.tuples(*map(st.sampled_from, ([0] * 5 + [1], [False] * 4 + [True], [1, 0, 2])))


def gates_passed(study):
    assessment = assess_dataset(CheckOptions(bids_dir=study.bids, out_dir=study.out), Reviews())
    return {gate: not assessment.failures(gate) for gate in (STRICT, RELEASE)}


@cache
def gates_after_fresh_run(content):
    with tempfile.TemporaryDirectory() as folder:
        study = Study(Path(folder), {name: head(*traits) for name, traits in content})
        study.run("participant")
        return gates_passed(study)


class History(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.study, self.content, self.dropped = Study(self.folder), {}, {}

    def teardown(self):
        shutil.rmtree(self.folder)

    @initialize(images=st.dictionaries(names, heads, min_size=2))
    def begin(self, images):
        for name, traits in images.items():
            self.add_or_replace(name, traits)

    @rule(name=names, traits=heads)
    def add_or_replace(self, name, traits):
        self.content[name] = traits
        self.dropped.pop(name, None)
        self.study.put(name, head(*traits))
        self.study.annex(name)

    @rule(name=names)
    def mirror(self, name):
        if name in self.content:
            person, mirrored, contrast = self.content[name]
            self.add_or_replace(name, (person, not mirrored, contrast))

    @rule(name=names)
    def delete(self, name):
        if name in self.content and len(self.content) > 1:
            (self.study.bids / path_of(name)).unlink()
            del self.content[name]
            self.dropped.pop(name, None)

    @rule(name=names)
    def drop_content(self, name):
        if name in self.content and name not in self.dropped:
            annexed = (self.study.bids / path_of(name)).readlink()
            self.dropped[name] = annexed, annexed.read_bytes()
            annexed.unlink()

    @rule()
    def fetch_content(self):
        while self.dropped:
            _, (annexed, content) = self.dropped.popitem()
            annexed.write_bytes(content)

    @rule(selection=st.sampled_from(FILTERS), gate=st.sampled_from(["--strict", "--release"]))
    def run_the_participant_level(self, selection, gate):
        arguments = self.study.filter(selection) if isinstance(selection, dict) else selection
        ran = self.study.run("participant", gate, *arguments)
        assert ran.code in (0, 3, 18, 65), ran.err
        if selection in ((), ("--force",)) and not self.dropped:
            assert gates_passed(self.study) == self.expected()
        if ran.code == 0 and selection in ((), ("--force",)):
            assert self.expected()[STRICT if gate == "--strict" else RELEASE]
        if ran.code == 0 and gate == "--release" and "--session-label" in selection:
            own = [t[:2] for name, t in self.content.items() if name[4] == selection[1]]
            assert len(set(own)) <= 1

    @rule(label=st.sampled_from("ab"))
    def run_a_job_that_sees_one_session(self, label):
        view = Study(Path(tempfile.mkdtemp(dir=self.folder)))
        for name in (name for name in self.content if name[4] == label):
            view.put(name, (self.study.bids / path_of(name)).readlink())
        bids_flipqc(view.bids, self.study.out, "participant")

    @rule()
    def run_the_group_level(self):
        if self.study.run("group", "--release").code == 0:
            assert self.expected()[RELEASE]

    def expected(self):
        return gates_after_fresh_run(tuple(sorted(self.content.items())))

    @invariant()
    def no_false_pass(self):
        passed = gates_passed(self.study) if self.content else {}
        for gate in (gate for gate in passed if passed[gate]):
            assert self.expected()[gate]
        if passed.get(RELEASE):
            assert len({traits[:2] for traits in self.content.values()}) == 1


@pytest.mark.slow
def test_the_gate_passes_only_if_a_fresh_run_would(monkeypatch):
    simulation.install(monkeypatch)
    examples = int(os.environ.get("FLIPQC_HISTORIES", 40))
    run_state_machine_as_test(
        History, settings=settings(max_examples=examples, stateful_step_count=25)
    )
