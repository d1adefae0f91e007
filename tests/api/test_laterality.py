import nibabel as nib
import pytest

from bids_flipqc import InputError, check_laterality
from tests.helpers import flipqc, mirrored


@pytest.mark.afresh
def test_a_path_an_image_and_both_commands_agree(shared):
    path = shared / "data/people/sub-ixi034/anat/sub-ixi034_T1w.nii.gz"
    result = check_laterality(path)
    assert (result.side, result.findings) == ("TYPICAL", ())
    for command in ("laterality", "side"):
        assert flipqc(command, path, "--json").json["score"] == result.score
    reflected = check_laterality(mirrored(nib.load(path)))
    assert reflected.side == "MIRRORED"
    assert [finding.code for finding in reflected.findings] == ["anatomical_mirrored"]


def test_a_missing_file_is_named():
    with pytest.raises(InputError, match=r"absent\.nii: no such file"):
        check_laterality("absent.nii")
