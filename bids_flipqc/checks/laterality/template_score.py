"""The laterality score of a T1w against an asymmetric template that the user supplies.

It serves populations that the bundled model does not, such as children and animals. The scan is
registered to a symmetrised copy of the template, so that the registration favours neither
hemisphere. The score is the correlation between the left-minus-right difference images of the scan
and of the original template. Mirroring the scan negates it.
"""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.laterality.result import explain_low_coverage
from bids_flipqc.findings import explain
from bids_flipqc.image import masks
from bids_flipqc.image.masks import RegistrationError
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.images import FixedImage
from bids_flipqc.registration.interpolation import resample
from bids_flipqc.registration.search import PreparedImage
from bids_flipqc.registration.template import measure_brain_mask, register_mirror_averaged
from bids_flipqc.registration.transforms import MIRROR_X, affine_from, translation_matrix

# Lengths are for an adult human brain, and are multiplied by the template's relative size.
_GRID_SPACING_MM = 3.0
_GRID_MARGIN_VOXELS = 3
# By convention a template's midsagittal plane is x = 0. That is assumed unless the centre of its
# brain is further from it than this.
_MAX_MIDLINE_OFFSET_MM = 3.0
_BIAS_FIELD_FWHM_MM = 40.0
_HIGH_PASS_FWHM_MM = 20.0
# Individual sulci differ between subjects. The asymmetries that they share, such as the torque,
# are smoother.
_ASYMMETRY_FWHM_MM = 7.0
# A template whose hemispheres differ by less than this fraction of its intensity is symmetric.
_MIN_TEMPLATE_ASYMMETRY = 1e-3
# The fraction of the brain that must be in the field of view together with its homologue.
_MIN_COVERAGE = 0.75


class AsymmetricTemplate:
    """An asymmetric T1w template and its brain mask, on any grid, prepared for scoring many scans.

    It raises `RegistrationError` if the mask is empty, or the image is symmetric or shows no brain.
    """

    def __init__(self, image: Volume, mask: Volume) -> None:
        positions, self._scale = measure_brain_mask(mask)
        centre = (positions.min(axis=1) + positions.max(axis=1)) / 2
        if abs(centre[0]) <= _MAX_MIDLINE_OFFSET_MM * self._scale:
            centre[0] = 0
        self._mirror = translation_matrix(centre) @ MIRROR_X @ translation_matrix(-centre)

        # This grid is symmetric about the midsagittal plane, so ``[::-1]`` mirrors an array on it.
        extent_voxels = np.ptp(positions, axis=1) / self._scale / _GRID_SPACING_MM
        shape = np.ceil(extent_voxels).astype(int) + 2 * _GRID_MARGIN_VOXELS
        spacing_mm = _GRID_SPACING_MM * self._scale
        grid_to_world = affine_from(np.eye(3) * spacing_mm, centre - spacing_mm * (shape - 1) / 2)
        inside = resample(mask, grid_to_world, tuple(shape))
        self._mask = Volume(inside + inside[::-1] > 0.9, grid_to_world)

        self._require_asymmetric(image)
        self._asymmetry = self._measure_asymmetry(image, np.eye(4))
        self._symmetric = FixedImage(self._symmetrise(image), self._scale, self._symmetrise(mask))

    def score(self, t1w: PreparedImage) -> float:
        """Return the correlation, from -1 to 1, of a T1w's asymmetry with the template's.

        Raise `RegistrationError` if it cannot be registered, or shows too little of both sides.
        """
        template_to_scan = register_mirror_averaged(self._symmetric, self._mirror, t1w)
        scan = t1w.moving.volume
        in_view = self._resample(scan.with_data(np.ones_like(scan.data)), template_to_scan)
        usable = (in_view * in_view[::-1])[self._mask.data] > 0.5
        if usable.mean() < _MIN_COVERAGE:
            raise RegistrationError(explain_low_coverage(usable.mean(), _MIN_COVERAGE))
        of_scan = self._measure_asymmetry(scan, template_to_scan)[usable]
        of_template = self._asymmetry[usable]
        # Both are antisymmetric and so have a mean of 0, which makes their cosine a correlation.
        norms = np.linalg.norm(of_scan) * np.linalg.norm(of_template)
        return round(float(of_scan @ of_template / max(norms, 1e-12)), 5)

    def _measure_asymmetry(self, image: Volume, template_to_image: Array) -> Array:
        """Return the band-pass filtered left-minus-right difference at the mask's voxels."""
        grid, inside, scale = self._mask, self._mask.data, self._scale
        data = self._resample(image.blurred(_GRID_SPACING_MM * scale), template_to_image)
        bias = masks.blur_within_mask(grid.with_data(data), inside, _BIAS_FIELD_FWHM_MM * scale)
        # Tissue is now near 1, and the upper limit removes fat and vessels.
        data = np.minimum(data / np.maximum(bias, 1e-3), 1.5)
        data -= masks.blur_within_mask(grid.with_data(data), inside, _HIGH_PASS_FWHM_MM * scale)
        difference = grid.with_data((data - data[::-1]) * inside)
        return np.asarray(difference.blurred(_ASYMMETRY_FWHM_MM * scale).data[inside], dtype=float)

    def _require_asymmetric(self, image: Volume) -> None:
        """Raise `RegistrationError` if the template equals its own mirror image."""
        original = self._resample(image, np.eye(4))[self._mask.data]
        mirrored = self._resample(image, self._mirror)[self._mask.data]
        difference, intensity = np.abs(original - mirrored).mean(), np.abs(original).mean()
        if difference < _MIN_TEMPLATE_ASYMMETRY * intensity:
            raise RegistrationError(
                explain(
                    "symmetric_template",
                    "is symmetric (its hemispheres differ by {relative_difference:.2%}), so it "
                    "cannot tell left from right",
                    relative_difference=difference / intensity,
                )
            )

    def _resample(self, image: Volume, template_to_image: Array) -> Array:
        """Resample an image onto the symmetric grid."""
        return resample(image, template_to_image @ self._mask.affine, self._mask.data.shape)

    def _symmetrise(self, volume: Volume) -> Volume:
        """Average a volume in template space with its mirror image."""
        mirrored = resample(volume, self._mirror @ volume.affine, volume.data.shape)
        return volume.with_data((volume.data + mirrored) / 2)
