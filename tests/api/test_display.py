"""How the public results show themselves at a prompt and in a notebook."""

import dataclasses
import pickle
import re

import nibabel as nib
import numpy as np
import pytest

import bids_flipqc
from bids_flipqc.display import Displayed
from bids_flipqc.plotting import raster
from tests.helpers import BOLD, T1W, bold, epi, save, stored_as, t1w, table


def figures_of(result):
    return [raster.open_data_uri(uri) for uri in re.findall('src="(.*?)"', result._repr_html_())]


def test_every_public_result_has_the_short_repr():
    public = [getattr(bids_flipqc, name) for name in bids_flipqc.__all__]
    results = list(filter(dataclasses.is_dataclass, public))
    assert len(results) >= 9
    for result in results:
        assert result.__repr__ is Displayed.__repr__
        assert set(result._shown) <= {field.name for field in dataclasses.fields(result)}


def test_text_is_escaped_and_long_lists_are_cut():
    findings = (bids_flipqc.Finding("misnamed", "warning", "<b>"),) * 20
    result = bids_flipqc.LateralityResult(side="TYPICAL", score=0.98765, findings=findings)
    assert repr(result) == "LateralityResult(side='TYPICAL', score=0.9877, findings=<20>)"
    assert result._repr_html_().count("&lt;b&gt;") == 12
    assert "And 8 more." in result._repr_html_()


@pytest.mark.slow
def test_a_flip_is_drawn_only_from_the_images_that_were_checked(tmp_path):
    assert len(figures_of(bids_flipqc.check_flip(t1w(), epi()))) == 1
    files = save(tmp_path / "anat.nii", t1w()), save(tmp_path / "epi.nii", epi())
    result = bids_flipqc.check_flip(*files)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy, len(figures_of(copy))) == (result, 1)
    save(files[1], epi("T2w"))
    assert (len(figures_of(copy)), figures_of(result)) == (1, [])


def test_a_summary_has_its_figures_and_the_table_of_images(own_demo):
    bids, out = own_demo
    summary = bids_flipqc.check_dataset(bids, out, skip_bids_validation=True)
    assert repr(summary).startswith("DatasetSummary(verified=False, images=<8>, flags=<3>, ")
    assert len(figures_of(summary)) == 3
    assert summary.to_dataframe().fillna("n/a").to_dict("records") == table(
        out / "group_images.tsv"
    )
    assert len(figures_of(bids_flipqc.check_laterality(bids / T1W))) == 1
    assert f"{BOLD.replace('01', '02')}: DO_FLIP" in summary._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("oriented", [True, False])
def test_a_run_has_its_figures_and_its_maps_as_images(tmp_path, oriented):
    run = stored_as(bold(), "LPS")
    if not oriented:
        run = nib.Nifti1Image(np.asanyarray(run.dataobj), None)
        run.header.set_zooms((3, 3, 3, 2))
    run.to_filename(tmp_path / "run.nii")
    result = bids_flipqc.temporal_metrics(tmp_path / "run.nii", estimate_motion=False)
    assert len(figures_of(result)) == 2
    assert result.map_images.keys() == result.maps.keys()
    for name in ("tsnr", "mask"):
        result.map_images[name].to_filename(tmp_path / "map.nii")
        image = nib.load(tmp_path / "map.nii", mmap=False)
        np.testing.assert_allclose(image.get_fdata(), result.maps[name], rtol=1e-6)
        assert bool(image.header["sform_code"] or image.header["qform_code"]) == oriented
        assert not oriented or np.allclose(image.affine, run.affine)
