import numpy as np
import pytest

from bids_flipqc import check_flip
from tests.helpers import epi, flipqc, like, mirrored, save, t1w, tree, voxels


def test_pair_prints_json_and_writes_nothing(tmp_path):
    save(tmp_path / "t1.nii", t1w())
    save(tmp_path / "epi.nii", mirrored(epi()))
    ran = flipqc("pair", "t1.nii", "epi.nii", "--json")
    expected = check_flip(t1w(), mirrored(epi()))
    assert ran.code == 0
    assert (
        ran.json.items()
        >= {
            "image": "epi.nii",
            "reference": "t1.nii",
            "verdict": "DO_FLIP",
            "reason": None,
            "cost_function": "lpc",
            "cost_original": expected.cost_original,
            "cost_flipped": expected.cost_flipped,
            "evidence": expected.evidence,
        }.items()
    )
    assert sorted(tree(tmp_path)) == ["epi.nii", "t1.nii"]
    assert flipqc("pair", "t1.nii", "epi.nii").out.startswith("DO_FLIP: Mirrored")


def test_pair_writes_afnis_keys_and_the_aligned_volumes(tmp_path, visit):
    words = save(tmp_path / "t1.nii", t1w()), save(tmp_path / "epi.nii", mirrored(epi()))
    ran = flipqc("pair", *words, "-o", "out", "--json", "--save-aligned", "--cost", "lpc+ZZ")
    assert (tmp_path / "out/aea_checkflip_results.txt").read_text().splitlines() == [
        f"flip_cost_orig : {ran.json['cost_original']:.6f}",
        f"flip_cost_flipped : {ran.json['cost_flipped']:.6f}",
        "flip_cost_func : lpc+ZZ",
        f"flip_base: {words[1]}",
        "flip_dset_orig : desc-epiOriginal_aligned.nii.gz",
        "flip_dset_flipped : desc-epiFlipped_aligned.nii.gz",
        "flip_guess : DO_FLIP",
    ]
    assert (
        check_flip(tmp_path / "out/desc-epiFlipped_aligned.nii.gz", words[1]).verdict == "NO_FLIP"
    )
    assert "DO_FLIP" in visit(tmp_path / "out/epi_flipcheck.html").inner_text(".image h2")


def test_pair_reports_an_unreadable_file(tmp_path):
    ran = flipqc("pair", save(tmp_path / "t1.nii", t1w()), save(tmp_path / "bad.nii", ""), "--json")
    assert (ran.code, ran.json["verdict"]) == (65, "ERROR")
    assert "bad.nii: is empty" in ran.err
    assert flipqc("pair", "t1.nii", "none.nii").code == 66


def test_pair_takes_afnis_command_line_and_fails_on_request(tmp_path):
    save(tmp_path / "t1.nii", t1w())
    volumes = np.stack([voxels(epi()), voxels(mirrored(epi()))], axis=-1)
    save(tmp_path / "epi.nii.gz", like(epi(), volumes))
    afni = "-anat t1.nii -epi epi.nii.gz -epi_base 1 -cost lpc+ZZ -giant_move -check_flip"
    ran = flipqc("pair", *afni.split(), "--fail-on", "flip", "--json", "-o", "out")
    assert (ran.code, ran.json["verdict"], ran.json["cost_function"]) == (3, "DO_FLIP", "lpc+ZZ")
    assert (tmp_path / "out/epi_flipcheck.html").exists()
    ran = flipqc("pair", "t1.nii", "--fail-on", "flip,inconclusive,error", "epi.nii.gz[0]")
    assert ran.code == 0 and ran.out.startswith("NO_FLIP")
    afni_proc = (
        "-anat2epi -dset1 t1.nii -save_skullstrip -suffix _al_junk -dset2 epi.nii.gz[1..$] "
        "-epi_base 0 -epi_strip 3dAutomask -volreg off -tshift off -output_dir qc -overwrite"
    )
    assert flipqc("pair", *afni_proc.split()).out.startswith("DO_FLIP")
    assert (tmp_path / "qc/aea_checkflip_results.txt").exists()
    assert flipqc("pair", "t1.nii", "epi.nii.gz[1]", "-epi_base", "1").code == 64
    assert flipqc("pair", "t1.nii").code == flipqc("pair", "a", "b", "-epi", "c").code == 64


@pytest.mark.parametrize(
    "words", ["pair a b -output", "pair a b -ana", "pair a b -verb", "bold -n a -overwrite"]
)
def test_a_word_with_one_dash_is_refused_by_name(words):
    ran = flipqc(*words.split())
    assert ran.code == 64 and f"{words.split()[-1]} is not an option" in ran.err


def test_short_options_may_be_joined():
    assert flipqc("bold", "-vx", "-t200", "-nnone.nii").code == 66


def test_a_value_may_be_joined_to_its_short_option():
    ran = flipqc("pair", "absent.nii", "other.nii", "-oqc")
    assert ran.code != 64 and "absent.nii" in ran.err
