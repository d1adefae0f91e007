"""What a command imports, which is half of a short command's time."""

import subprocess
import sys

import pytest

from tests.helpers import epi, save, t1w

PAIR = """
import sys
from bids_flipqc.cli.tools import main

assert main(["pair", *sys.argv[1:], "--json"]) == 0
# Pillow is not among these, as nibabel imports pydicom and pydicom imports Pillow.
unused = {"matplotlib", "pathspec", "jinja2", "bids", "bids_flipqc.checks.base"}
unused |= {"bids_flipqc.checks.dicom.reader", "bids_flipqc.plotting.raster"}
assert not unused & set(sys.modules), unused & set(sys.modules)
"""
PARSER = """
import sys
from bids_flipqc.cli.{module} import build_parser

build_parser()
assert "numpy" not in sys.modules
"""


def run_python(program, *arguments):
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_pair_imports_no_other_check(tmp_path):
    ran = run_python(PAIR, save(tmp_path / "t1w.nii", t1w()), save(tmp_path / "epi.nii", epi()))
    assert ran.returncode == 0, ran.stderr


@pytest.mark.parametrize("module", ["app", "tools"])
def test_numpy_is_not_imported_before_the_thread_limits_are_set(module):
    ran = run_python(PARSER.format(module=module))
    assert ran.returncode == 0, ran.stderr
