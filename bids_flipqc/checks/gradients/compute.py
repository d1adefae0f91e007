"""Test a gradient table against the continuity of the fibres in a DWI.

With the correct table, a white matter bundle continues along its own fibre orientation (Jeurissen
et al. 2014; Aganj 2018; Schilling et al. 2019). `compute_gradient_check` measures this without
tractography:

1. Downsample the volumes to a working grid, mask the tissue, and take each volume's log
   attenuation relative to its shell.
2. Fit the anisotropic part of the diffusion tensor in each voxel, with the table as stored.
3. Compute a continuity tensor, which points where the diffusion tensors change least from voxel to
   voxel. It is the same under every flip or permutation of the table's axes.
4. Score each of the 24 flips and permutations by how well the two tensors then align.

The working grid has isotropic voxels and axes in RAS order. Lengths are in its voxels and not in
millimetres, so that they suit any species.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.gradients.result import (
    UNCHANGED,
    GradientResult,
    GradientVerdict,
    InconclusiveError,
    inconclusive,
)
from bids_flipqc.checks.gradients.table import (
    CHANGES,
    GradientTable,
    TensorDesign,
    bvec_to_world,
    change_matrix,
    design_tensor_fit,
    direction_tensors,
    principal_directions,
    tensor_rotation,
)
from bids_flipqc.findings import explain
from bids_flipqc.image.volume import Volume

# The evidence that a verdict needs, in standard errors. Heads without fibres stay under 2, and
# whole brains reach 6 to 14.
MIN_EVIDENCE = 4.0
# The direction agreement that a verdict needs. Correct tables reach about 0.9, shuffled ones about
# 0.3, and a table that is rotated by 30 degrees is near this limit.
_MIN_AGREEMENT = 0.7
# A shuffled table's agreement has an SD of 1 / sqrt(5 (n_directions - 1)). With few directions,
# this many SDs is the stricter limit.
_MIN_AGREEMENT_CHANCE_SDS = 4.2

# The working grid's longest axis. For a human head this gives voxels of about 2.5 mm, which is
# finer than the large bundles.
_MAX_GRID_VOXELS = 96
_SIGNAL_FWHM_VOXELS = 0.8
# Added to the relative signal before the logarithm, so that noise in dark voxels is not amplified.
_NOISE_FLOOR = 0.2

_MASK_FWHM_VOXELS = 1.7
# Diffusion weighting attenuates tissue by at least this fraction of the image's overall loss.
_MIN_RELATIVE_SIGNAL_LOSS = 0.3
# A series that retains more of its b=0 signal than this is masked by intensity alone.
_MAX_SIGNAL_RETAINED = 0.9
# From the background's mean (0) to the tissue's (1). It is low enough to include the centre of
# the brain, which is dim under an array coil.
_TISSUE_THRESHOLD = 0.35
# Motion and eddy currents make the brain's edge look anisotropic. Smoothing the mask and
# thresholding it at these values erodes it by two voxels.
_EROSION_FWHM_VOXELS = 3.3
_EROSION_THRESHOLD = 0.93
_CROP_MARGIN_VOXELS = 3
_MIN_TISSUE_VOXELS = 2000
# A thin slab shows too little of the fibres that cross it. The thickness is relative to the
# tissue's longest extent, of which 25% is 4 cm in an adult.
_MIN_SLICES = 8
_MIN_THICKNESS_PERCENT = 25

# One of each opposite pair of a voxel's 26 neighbours.
_NEIGHBOUR_OFFSETS = np.array(
    [offset for offset in itertools.product((-1, 0, 1), repeat=3) if offset > (0, 0, 0)]
)
_CONTINUITY_FWHM_VOXELS = 1.5
# Cubic blocks are the samples from which the standard errors come. They are wider than all the
# smoothing together, so they are nearly independent.
_BLOCK_WIDTH_VOXELS = 5
# Added to a slice's voxel count, which shrinks the mean of a slice with little tissue towards 0.
_SLICE_MEAN_SHRINKAGE_VOXELS = 10

# The planes of the figure: the grid axis normal to each, and the one that points up in it. A
# negated axis is visible only in a plane that contains it, so two planes cover all three axes.
_FIGURE_PLANES = (("coronal", 1, 2), ("axial", 2, 1))


@dataclass(frozen=True)
class FibreSlice:
    """The fibre orientations in one slice of the working grid, for the report's figure.

    The arrays are (width, height), running to the subject's right and up the grid's `up_axis`.
    `anisotropy` is the traceless tensor's norm, scaled to 0-1 by its 98th percentile, and 0 outside
    tissue. `orientations` (width, height, 3) are the principal eigenvectors under the stored table,
    in the bvec frame, which `bvec_to_grid` (3, 3) maps to the grid's axes.
    """

    plane: str
    up_axis: int
    tissue_mask: Array
    anisotropy: Array
    orientations: Array
    bvec_to_grid: Array


@dataclass(frozen=True)
class GradientOutcome:
    """The result of the gradient check, with slices for its figure if tensors could be fitted.

    `correct_bvecs` (3, n_volumes) are a bvec file's vectors after `GradientResult.change`. They
    keep their stored lengths, so they go with the stored b-values.
    """

    result: GradientResult
    slices: tuple[FibreSlice, ...] = ()
    correct_bvecs: Array | None = None


@dataclass(frozen=True)
class _Attenuation:
    """The preprocessed series on the working grid, cropped to the tissue.

    `values` (n_volumes, x, y, z) is each weighted volume's log attenuation relative to the mean of
    its shell. Only the voxels of `eroded_mask` (x, y, z) are scored.
    """

    values: Array
    tissue_mask: Volume
    eroded_mask: Array


@dataclass(frozen=True)
class _BestChange:
    """The one of `CHANGES` with the highest fibre continuity.

    `evidence` is the smallest of its 23 paired t statistics against the others, over the blocks.
    `agreement` is the cosine similarity between the changed table's directions and those that the
    image implies. It is near 1 for a correct table, and low for the best of 24 wrong ones.
    """

    change: str
    evidence: float
    agreement: float


def compute_gradient_check(
    volumes: Iterable[Array], affine: Array, table: GradientTable
) -> GradientOutcome:
    """Find the flip or permutation of a gradient table's axes that best fits a DWI.

    `volumes` are all those of the series, each (i, j, k), up to a shared positive factor. They are
    read once. `affine` (4, 4) maps voxel indices to RAS mm, and `table` must have unit vectors. An
    unsuitable table or image gives an inconclusive result, not an exception.
    """
    try:
        design = design_tensor_fit(table)
        attenuation = _measure_attenuation(volumes, affine, design)
    except InconclusiveError as error:
        return GradientOutcome(inconclusive(error.explanation))

    grid = attenuation.tissue_mask
    grid_to_world = grid.affine[:3, :3] / grid.voxel_size_mm
    # Both frames follow the image's voxel axes, so this is a signed permutation matrix.
    bvec_to_grid = np.rint(np.linalg.solve(grid_to_world, bvec_to_world(affine)))
    tensors = _fit_tensors(attenuation, design)
    best = _find_best_change(tensors, attenuation, design, bvec_to_grid)
    slices = _select_fibre_slices(tensors, attenuation, bvec_to_grid)
    return GradientOutcome(_decide(best, design.n_directions), slices)


def _decide(best: _BestChange, n_directions: int) -> GradientResult:
    """Give a verdict if the best change both wins clearly and fits the image well."""
    evidence = round(best.evidence, 1)
    if evidence < MIN_EVIDENCE:
        why = explain(
            "weak_evidence",
            "no flip or permutation of the bvec axes fits clearly best (a margin of {evidence:.1f} "
            "standard errors; a verdict needs {min_evidence:g}). The image may be too noisy or "
            "show no fibres, or the bvec file may be out of order or belong to another series",
            evidence=evidence,
            min_evidence=MIN_EVIDENCE,
        )
        return inconclusive(why, evidence)

    chance_limit = _MIN_AGREEMENT_CHANCE_SDS / np.sqrt(5 * (n_directions - 1))
    min_agreement = max(_MIN_AGREEMENT, chance_limit)
    if best.agreement < min_agreement:
        why = explain(
            "poor_direction_agreement",
            "even the best flip or permutation of the bvec axes fits the fibres poorly (direction "
            "agreement {agreement:.2f}; a verdict needs {min_agreement:.2f}). The bvec file may be "
            "out of order, rotated or from another series, or motion may have corrupted the image",
            agreement=best.agreement,
            min_agreement=min_agreement,
        )
        return inconclusive(why, evidence)

    if best.change == UNCHANGED:
        return GradientResult(verdict=GradientVerdict.MATCH, change=best.change, evidence=evidence)
    return GradientResult(verdict=GradientVerdict.MISMATCH, change=best.change, evidence=evidence)


# Step 1: preprocessing.


def _measure_attenuation(
    volumes: Iterable[Array], affine: Array, design: TensorDesign
) -> _Attenuation:
    """Downsample and mask the series, and convert it to log attenuation within each shell."""
    signal, mean_weighted, mean_b0 = _downsample_series(volumes, affine, design)
    voxel_mm = float(mean_weighted.voxel_size_mm[0])
    mask_fwhm_mm = _MASK_FWHM_VOXELS * voxel_mm
    tissue_mask = _mask_tissue(mean_weighted.blurred(mask_fwhm_mm), mean_b0.blurred(mask_fwhm_mm))
    eroded_mask = tissue_mask.blurred(_EROSION_FWHM_VOXELS * voxel_mm).data > _EROSION_THRESHOLD
    _require_enough_tissue(tissue_mask.data, eroded_mask)

    indices = np.argwhere(eroded_mask)
    low = indices.min(axis=0) - _CROP_MARGIN_VOXELS
    high = indices.max(axis=0) + _CROP_MARGIN_VOXELS
    signal = np.array([tissue_mask.with_data(volume).cropped(low, high).data for volume in signal])
    eroded_mask = tissue_mask.with_data(eroded_mask).cropped(low, high).data

    # The conversion is in place and one volume at a time, which keeps the peak memory low.
    for shell in np.unique(design.shells):
        rows = np.flatnonzero(design.shells == shell)
        shell_level = np.mean([signal[row][eroded_mask].mean() for row in rows]) or 1.0
        for row in rows:
            signal[row] = -np.log(signal[row] / shell_level + _NOISE_FLOOR)
            signal[row] -= signal[row][eroded_mask].mean()
        signal[rows] -= sum(signal[row] for row in rows) / rows.size
    return _Attenuation(signal, tissue_mask.cropped(low, high), eroded_mask)


def _downsample_series(
    volumes: Iterable[Array], affine: Array, design: TensorDesign
) -> tuple[Array, Volume, Volume]:
    """Return the design's weighted volumes (n, x, y, z), their mean, and the mean b=0 volume.

    All are on the working grid. The last is 0 if the series has no b=0 volume.
    """
    selected = np.concatenate([design.weighted_volumes, design.b0_volumes])
    downsampled = (
        _downsample_volume(data, affine) for index, data in enumerate(volumes) if index in selected
    )
    first = next(downsampled)
    # One large array goes back to the operating system when it is freed. Many small ones do not.
    stack = np.empty((selected.size, *first.data.shape), dtype=np.float32)
    rows_in_file_order = np.argsort(selected)
    for row, volume in zip(rows_in_file_order, itertools.chain([first], downsampled), strict=True):
        stack[row] = volume.data
    weighted, b0 = np.split(stack, [design.weighted_volumes.size])
    mean_b0 = b0.sum(axis=0) / max(len(b0), 1)
    return weighted, first.with_data(weighted.mean(axis=0)), first.with_data(mean_b0)


def _downsample_volume(data: Array, affine: Array) -> Volume:
    """Smooth one volume (i, j, k) and resample it to the working grid."""
    if min(data.shape) < _MIN_SLICES:
        raise InconclusiveError(
            explain(
                "too_few_slices",
                "the slab is too thin ({n_slices:count slice}; the check needs {min_slices})",
                n_slices=min(data.shape),
                min_slices=_MIN_SLICES,
            )
        )
    # NIfTI data is in Fortran order, so its transpose is contiguous in C order.
    with np.errstate(over="ignore", invalid="ignore"):
        values = data.T.astype(np.float32)
    # This also zeroes NaN. The upper bound keeps sums of float32 finite.
    values[~((values > 0) & (values < 1e30))] = 0
    volume = Volume(values, affine[:, [2, 1, 0, 3]])

    voxel_size_mm = volume.voxel_size_mm
    longest_axis_mm = (voxel_size_mm * values.shape).max()
    spacing_mm = max(np.cbrt(voxel_size_mm.prod()), longest_axis_mm / _MAX_GRID_VOXELS)
    # Thick slices are already smooth. Smoothing the other axes more makes the resolution more even.
    resolution_mm2 = (1 + _SIGNAL_FWHM_VOXELS**2) * spacing_mm**2
    fwhm_mm = np.sqrt(np.maximum(resolution_mm2 - voxel_size_mm**2, 0))
    return volume.blurred(fwhm_mm, spacing_mm).canonical()


def _mask_tissue(mean_weighted: Volume, mean_b0: Volume) -> Volume:
    """Threshold the mean weighted volume between the means of its background and its tissue.

    The two means come from two-class k-means, because the background noise of a DWI can be half
    as bright as the brain.
    """
    intensity = mean_weighted.data
    attenuated = _mask_attenuated(intensity, mean_b0.data)
    background = intensity[~attenuated & (intensity > 0)]
    if background.size:
        # Otherwise zero padding could become the background class, and the noise the tissue class.
        noise_level = np.median(background)
        intensity = np.where(attenuated, np.maximum(intensity, noise_level), noise_level)

    values = np.minimum(intensity, np.quantile(intensity, 0.995)).ravel().astype(float)
    has_contrast = np.ptp(values) > 1e-4 * values.max()
    if not has_contrast:
        raise InconclusiveError(
            explain(
                "blank_volumes",
                "the diffusion-weighted volumes are blank (a uniform intensity of {intensity:.3g})",
                intensity=values.max(),
            )
        )
    background_mean = tissue_mean = values.mean()
    for _ in range(12):
        is_tissue = values > (background_mean + tissue_mean) / 2
        background_mean, tissue_mean = values[~is_tissue].mean(), values[is_tissue].mean()
    threshold = background_mean + _TISSUE_THRESHOLD * (tissue_mean - background_mean)
    return mean_weighted.with_data(intensity > threshold)


def _mask_attenuated(mean_weighted: Array, mean_b0: Array) -> Array:
    """Mask the voxels that lose signal under diffusion weighting, which noise and fat do not.

    The mask holds every voxel if the series has no b=0 volume or hardly loses any signal.
    """
    # The ratio of these is the least-squares slope of the weighted signal on the b=0 signal.
    b0 = mean_b0.astype(float)
    cross_product, b0_power = (mean_weighted * b0).sum(), (b0**2).sum()
    loses_signal = cross_product < _MAX_SIGNAL_RETAINED * b0_power
    if not loses_signal:
        return np.ones(mean_weighted.shape, dtype=bool)
    overall_loss = 1 - cross_product / b0_power
    return np.asarray(mean_weighted < mean_b0 * (1 - _MIN_RELATIVE_SIGNAL_LOSS * overall_loss))


def _require_enough_tissue(tissue_mask: Array, eroded_mask: Array) -> None:
    """Raise `InconclusiveError` if the tissue is too small, or is a thin slab."""
    n_voxels = int(eroded_mask.sum())
    if n_voxels < _MIN_TISSUE_VOXELS:
        raise InconclusiveError(
            explain(
                "too_little_tissue",
                "too little tissue stands out from the noise ({n_voxels:count voxel} after "
                "downsampling; the check needs {min_voxels:,})",
                n_voxels=n_voxels,
                min_voxels=_MIN_TISSUE_VOXELS,
            )
        )
    # An axis's extent is the number of its slices with over a tenth of the largest tissue area.
    slice_areas = [tissue_mask.sum(axis=in_plane) for in_plane in ((1, 2), (0, 2), (0, 1))]
    extents = [int(np.count_nonzero(areas > 0.1 * areas.max())) for areas in slice_areas]
    thickness_percent = 100 * min(extents) / max(extents)
    if thickness_percent < _MIN_THICKNESS_PERCENT:
        raise InconclusiveError(
            explain(
                "thin_slab",
                "the slab is too thin ({thickness_percent:.0f}% of the tissue's length; the check "
                "needs {min_thickness_percent}%)",
                thickness_percent=thickness_percent,
                min_thickness_percent=_MIN_THICKNESS_PERCENT,
            )
        )


# Steps 2 to 4: the tensor fit, and the score of each axis change.


def _fit_tensors(attenuation: _Attenuation, design: TensorDesign) -> Array:
    """Fit traceless tensors (5, x, y, z) in the bvec frame by least squares, in arbitrary units."""
    pseudoinverse = np.linalg.pinv(design.matrix / np.abs(design.matrix).max()).astype(np.float32)
    return np.asarray(np.tensordot(pseudoinverse, attenuation.values, axes=1))


def _find_best_change(
    tensors: Array, attenuation: _Attenuation, design: TensorDesign, bvec_to_grid: Array
) -> _BestChange:
    """Score the 24 axis changes by the dot product of the diffusion and continuity tensors."""
    mask = attenuation.eroded_mask
    # The fit is linear, so this equals a fit to volumes whose slice means were removed.
    tensors = np.array([_remove_slice_means(component, mask) for component in tensors])
    continuity = _continuity_tensors(tensors, mask)

    # Each block's sum of the outer products of the two tensors, of shape (5, 5, n_blocks). A
    # change only rotates the diffusion tensors, so every score is a weighted sum of these.
    blocks, diffusion = _label_blocks(mask), tensors[:, mask]
    products = np.array([[np.bincount(blocks, c * d) for d in diffusion] for c in continuity])
    rotations = np.array([tensor_rotation(bvec_to_grid @ change_matrix(c)) for c in CHANGES])
    scores = np.tensordot(rotations, products, axes=2)

    best = int(scores.sum(axis=1).argmax())
    margins = scores[best] - np.delete(scores, best, axis=0)
    standard_errors = margins.std(axis=1, ddof=1) / np.sqrt(margins.shape[1])
    evidence = (margins.mean(axis=1) / np.maximum(standard_errors, 1e-30)).min()

    # A volume is attenuated most in the fibres that run along its gradient. Weighting the
    # continuity tensors by its attenuation therefore estimates that gradient without the table.
    from_image = np.array(
        [continuity @ _remove_slice_means(volume, mask)[mask] for volume in attenuation.values]
    )
    from_table = design.matrix @ rotations[best].T
    norms = np.linalg.norm(from_table) * np.linalg.norm(from_image)
    agreement = (from_table * from_image).sum() / max(norms, 1e-30)
    return _BestChange(CHANGES[best], float(evidence), float(agreement))


def _remove_slice_means(volume: Array, mask: Array) -> Array:
    """Subtract each slice's mean within the mask, along all three axes in turn.

    Otherwise a slice with signal dropout would look like a sheet of fibres.
    """
    result = volume.copy()
    for in_plane in ((0, 1), (0, 2), (1, 2)):
        counts = mask.sum(axis=in_plane, keepdims=True) + _SLICE_MEAN_SHRINKAGE_VOXELS
        result -= ((result * mask).sum(axis=in_plane, keepdims=True) / counts).astype(np.float32)
    return result


def _continuity_tensors(tensors: Array, mask: Array) -> Array:
    """Compute, for each voxel of the mask, the direction in which the tensors change least.

    The result, of shape (5, n_voxels), is a traceless tensor in the grid's axes. It sums the
    directions to the voxel's neighbours, each weighted by the local autocorrelation of `tensors`
    (5, x, y, z) in that direction. Only dot products between tensors enter, and no flip or
    permutation of the gradient table alters those.
    """
    padded = np.pad(tensors, [(0, 0), (1, 1), (1, 1), (1, 1)], mode="edge")

    def shifted(offset: Array) -> Array:
        x, y, z = offset + 1
        n_x, n_y, n_z = mask.shape
        return padded[:, x : x + n_x, y : y + n_y, z : z + n_z]

    def smoothed_dot_product(other: Array) -> Array:
        product = Volume(np.einsum("axyz,axyz->xyz", tensors, other), np.eye(4))
        return np.asarray(product.blurred(_CONTINUITY_FWHM_VOXELS).data[mask])

    autocovariance = np.array(
        [smoothed_dot_product(shifted(offset) + shifted(-offset)) for offset in _NEIGHBOUR_OFFSETS]
    )
    power = smoothed_dot_product(tensors)
    # The offsets of each length are evenly spread, so an isotropic autocovariance gives 0.
    continuity = direction_tensors(_NEIGHBOUR_OFFSETS).T @ autocovariance
    continuity /= power + np.median(power) + 1e-30
    # Thick slices and smoothing favour one direction in the whole image, so the mean is removed.
    return np.asarray(continuity - continuity.mean(axis=1, keepdims=True))


def _label_blocks(mask: Array) -> Array:
    """Return the number of the cubic block that contains each voxel of the mask, from 0."""
    block_indices = np.array(np.nonzero(mask)) // _BLOCK_WIDTH_VOXELS
    flat_indices = np.ravel_multi_index(tuple(block_indices), mask.shape)
    return np.unique(flat_indices, return_inverse=True)[1]


def _select_fibre_slices(
    tensors: Array, attenuation: _Attenuation, bvec_to_grid: Array
) -> tuple[FibreSlice, ...]:
    """Take the coronal and the axial slice that contain the most anisotropic tissue."""
    tensors = np.moveaxis(tensors, 0, -1)
    norms = np.linalg.norm(tensors, axis=-1)
    full_scale = np.quantile(norms[attenuation.eroded_mask], 0.98) or 1
    anisotropy = np.minimum(norms / full_scale, 1)
    slices = []
    for plane, normal_axis, up_axis in _FIGURE_PLANES:
        index = (anisotropy**2 * attenuation.eroded_mask).sum(axis=(0, up_axis)).argmax()
        tissue_mask = attenuation.tissue_mask.data.take(index, normal_axis)
        slices.append(
            FibreSlice(
                plane=plane,
                up_axis=up_axis,
                tissue_mask=tissue_mask,
                anisotropy=anisotropy.take(index, normal_axis) * tissue_mask,
                orientations=principal_directions(tensors.take(index, normal_axis)),
                bvec_to_grid=bvec_to_grid,
            )
        )
    return tuple(slices)
