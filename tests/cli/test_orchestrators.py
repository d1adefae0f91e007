"""The Boutiques descriptor, and the manual's recipe for SLURM."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from bidsschematools.schema import load_schema

from tests.helpers import bids_flipqc, save

MANUAL = Path(__file__).resolve().parents[2] / "docs/clusters.md"


def test_the_descriptor_follows_the_execution_specification():
    descriptor = bids_flipqc("--bids-exec-spec").json
    inputs = {each["id"]: each for each in descriptor["inputs"]}
    assert inputs["Help"]["type"] == inputs["ToolVersion"]["type"] == "Flag"
    assert inputs["InputDataset"]["list"] and "OutputLocation" in inputs
    assert inputs["AnalysisLevel"]["value-choices"] == ["subject", "dataset"]
    assert descriptor["command-line"].split()[1:] == [each["value-key"] for each in inputs.values()]
    assert len({each["value-key"] for each in inputs.values()}) == len(inputs)
    assert descriptor["custom"]["BIDSVersion"] == load_schema().bids_version


@pytest.mark.slow
@pytest.mark.parametrize(
    "invocation",
    [
        {"InputDataset": ["my bids"], "OutputLocation": "out", "AnalysisLevel": "subject"},
        {"bids_dir": "my bids", "output_dir": "out", "analysis_level": ["subject"]},
    ],
)
def test_boutiques_keeps_the_positional_arguments(tmp_path, invocation):
    save(tmp_path / "d.json", bids_flipqc("--bids-exec-spec").out)
    save(tmp_path / "i.json", invocation | {"participant_label": ["01", "02"], "release": True})
    bosh = [Path(sys.executable).with_name("bosh"), "exec", "simulate", "d.json", "-i", "i.json"]
    command = subprocess.run(
        bosh, cwd=tmp_path, capture_output=True, text=True
    ).stdout.splitlines()[-1]
    assert command == "bids-flipqc 'my bids' out subject --participant-label 01 02 --release"


def test_the_specifications_levels_are_accepted():
    assert bids_flipqc("absent", "out", "subject", "dataset").code == 66


# It runs each task of an array at once, with the variables that SLURM sets.
SBATCH = """#!/bin/bash
[[ $* =~ --array=([0-9]+)-?([0-9]*) ]] || exit 0
first=${BASH_REMATCH[1]} last=${BASH_REMATCH[2]:-${BASH_REMATCH[1]}}
while [[ $1 == --* ]]; do shift; done
for id in $(seq "$first" "$last"); do
  SLURM_ARRAY_TASK_ID=$id SLURM_ARRAY_TASK_COUNT=$((last - first + 1)) bash "$@"
done
"""


def test_a_resubmitted_slurm_task_does_only_its_participants(tmp_path):
    manual = MANUAL.read_text()
    script, submission = re.findall(r"(?s)```sh\n(.*?)```", manual)[:2]
    (resubmission,) = re.findall(r"`(sbatch --array=7 .*?)`", manual)
    save(tmp_path / "flipqc.sbatch", script)
    mocks = {
        "sbatch": SBATCH,
        "scontrol": "#!/bin/bash\necho 'MaxArraySize = 8'",
        "bids-flipqc": '#!/bin/bash\necho "${@: -1}" >> log',
    }
    for name, text in mocks.items():
        save(tmp_path / "bin" / name, text).chmod(0o755)
    labels = [f"sub-{number:02}" for number in range(20)]
    for label in labels:
        (tmp_path / "study" / label).mkdir(parents=True)
    commands = f"{submission.replace('/data/study', 'study')}mv log first\n{resubmission}"
    path = f"{tmp_path / 'bin'}:{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", commands], cwd=tmp_path, env={"PATH": path}, check=True)
    assert sorted((tmp_path / "first").read_text().split()) == labels
    assert (tmp_path / "log").read_text().split() == ["sub-07", "sub-15"]
