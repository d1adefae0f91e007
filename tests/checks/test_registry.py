"""A new check needs only its own package and a line in the registry."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

from bids_flipqc import repair_dataset
from bids_flipqc.catalogue import Code
from bids_flipqc.checks import registry
from bids_flipqc.checks.base import Check, GroupReport, StepResult
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.claims import Basis, Claim
from bids_flipqc.findings import explain, make_finding
from bids_flipqc.tables import format_table
from tests.gate import simulation
from tests.helpers import table


@dataclass(frozen=True)
class Peak:
    value: float


class PeakCheck(Check[Peak]):
    name = "peak"
    result_type = Peak

    def run(self, context):
        peak = context.loaded.image.peak
        why = explain("high_peak", "The peak is {peak:g}.", peak=peak)
        return StepResult(Peak(peak), findings=(make_finding(Code.SATURATION, why),))

    def summarise(self, group):
        rows = [[record.image, self.result_of(record).value] for record in group.records]
        files = {"group_peak.tsv": [format_table(["image", "peak"], rows)]}
        return GroupReport(files=files, alerts=["Peaks were measured."], summary={"peaks": 1})


def test_a_registered_check_reaches_the_record_the_gate_and_the_reports(tmp_path, monkeypatch):
    simulation.install(monkeypatch)
    monkeypatch.setattr(registry, "CHECKS", (*registry.CHECKS, PeakCheck()))
    study = simulation.Study(tmp_path, {"T1w": simulation.head()})
    assert study.failing_flags("participant", "group", "--fail-on", "warning") == [
        ("T1w", "saturation")
    ]
    assert [row["peak"] for row in table(study.out / "group_peak.tsv")] == ["1000"]
    assert json.loads((study.out / "group_summary.json").read_text())["peaks"] == 1
    assert "Peaks were measured." in (study.out / "group.html").read_text()
    assert "The peak is 1000." in (study.out / "sub-1.html").read_text()


@dataclass(frozen=True)
class Marker:
    on_left: bool


class MarkerCheck(Check[Marker]):
    """A bright capsule is taped to the left temple of every T1w."""

    name = "marker"
    result_type = Marker

    def applies_to(self, image):
        return image.suffix == "T1w"

    def run(self, context):
        data = context.loaded.image.volume.data
        on_left = bool(np.unravel_index(data.argmax(), data.shape)[0] < 4)
        finding = make_finding(Code.ANATOMICAL_MIRRORED, explain("marker", "It is on the right."))
        return StepResult(Marker(on_left), findings=() if on_left else (finding,))

    def evidence(self, participant):
        for image, record in participant.records.items():
            if (marker := self.result_of(record)) and marker.on_left:
                why = explain("marker", "marker is on the left")
                yield Claim(image, axes.CORRECT, Basis.ANATOMY, why)
            elif marker:
                why = explain("marker", "marker is on the right")
                yield Claim(image, axes.MIRRORED, Basis.ANATOMY, why, Code.ANATOMICAL_MIRRORED)


@pytest.mark.parametrize(("wrong", "right"), [("T1w", "T2w"), ("T2w", "T1w")])
def test_a_registered_check_confirms_a_laterality_and_causes_a_repair(
    tmp_path, monkeypatch, wrong, right
):
    simulation.install(monkeypatch)
    images = {right: simulation.head(), wrong: simulation.head(mirrored=True, variant=1)}
    study = simulation.Study(tmp_path, images)
    study.run("participant", "group")
    assert set(study.column("laterality").values()) == {"unknown"}
    assert repair_dataset(study.bids, study.out, tmp_path / "without").changes == []

    monkeypatch.setattr(registry, "CHECKS", (*registry.CHECKS, MarkerCheck()))
    study.run("participant", "group", "--force")
    assert study.column("laterality") == {right: "pass", wrong: "fail"}
    [change] = repair_dataset(study.bids, study.out, tmp_path / "repaired").changes
    assert (change.file, change.action) == (simulation.path_of(wrong), "mirror")
    assert "marker is on the" in change.grounds

    study.put(wrong, (tmp_path / "repaired" / change.file).read_bytes())
    assert study.failing_flags("participant", "group", "--release") == []
    assert set(study.column("laterality").values()) == {"pass"}
