"""From a stream of volumes to how each differs from its shell, on a small grid about the brain.

Lengths here are in voxels of that grid, so they suit any species.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.gradients.scheme import CannotTellError, Scheme
from bids_flipqc.image.volume import Volume

# About 2.5 mm for a human head, which is finer than the large bundles.
_MAX_SIDE_VOXELS = 96
_BLUR_FWHM = 0.8
# Between the background and the tissue, low enough for the dim middle of an array coil.
_TISSUE_LEVEL = 0.35
# Motion and eddy currents make the brain's edge look anisotropic. This wears off two voxels.
_RIM_FWHM, _RIM_LEVEL = 3.3, 0.93
# Added before the logarithm, as a share of the tissue's signal, so that dark voxels stay quiet.
_NOISE_FLOOR = 0.2
# A slab holds too few fibres that cross it: a quarter of a brain's length is 4 cm in adults.
_MIN_SLICES, _MIN_THICKNESS = 8, 0.25
_MIN_VOXELS = 2000


@dataclass(frozen=True)
class Contrast:
    """`darkening` is (volume, x, y, z), in logarithms. `tissue` and `core`, which is the tissue
    without its rim, are masks. The grid is cubic and canonical.
    """

    darkening: Array
    tissue: Volume
    core: Array


def contrast_of(volumes: Iterable[Array], affine: Array, scheme: Scheme) -> Contrast:
    """Reads every volume (i, j, k) once, and keeps a small copy of those in the scheme."""
    signal, mean = _gathered(volumes, affine, scheme.volumes.tolist())
    spacing = float(mean.voxel_size_mm[0])
    tissue = _tissue(mean.blurred(1.7 * spacing))
    core = tissue.blurred(_RIM_FWHM * spacing).data > _RIM_LEVEL
    _require_extent(core, tissue.data)

    corners = np.array(np.nonzero(core))
    box = corners.min(axis=1) - 3, corners.max(axis=1) + 3
    signal = np.array([mean.with_data(volume).box(*box).data for volume in signal])
    core = tissue.with_data(core).box(*box).data
    for shell in np.unique(scheme.shells):
        rows = np.flatnonzero(scheme.shells == shell)
        level = np.mean([signal[row][core].mean() for row in rows]) or 1.0
        for row in rows:
            signal[row] = -np.log(signal[row] / level + _NOISE_FLOOR)
            signal[row] -= signal[row][core].mean()
        signal[rows] -= sum(signal[row] for row in rows) / rows.size
    return Contrast(signal, tissue.box(*box), core)


def _gathered(volumes: Iterable[Array], affine: Array, wanted: list[int]) -> tuple[Array, Volume]:
    """Small copies of the wanted volumes, and their mean."""
    small = (_shrunk(data, affine) for index, data in enumerate(volumes) if index in wanted)
    first = next(small)
    # One block goes back to the system when it is freed, where many small ones would not.
    signal = np.empty((len(wanted), *first.data.shape), dtype=np.float32)
    for row, volume in enumerate(itertools.chain([first], small)):
        signal[row] = volume.data
    return signal, first.with_data(signal.mean(axis=0))


def _shrunk(data: Array, affine: Array) -> Volume:
    if min(data.shape) < _MIN_SLICES:
        raise CannotTellError(f"the slab is too thin: under {_MIN_SLICES} slices")
    # Transposed, the voxels are in the order in which they lie in the file.
    with np.errstate(over="ignore", invalid="ignore"):
        values = data.T.astype(np.float32)
    # The bound keeps sums of float32 finite.
    values[~((values > 0) & (values < 1e30))] = 0
    volume = Volume(values, affine[:, [2, 1, 0, 3]])
    sizes = volume.voxel_size_mm
    spacing = max(np.cbrt(sizes.prod()), (sizes * values.shape).max() / _MAX_SIDE_VOXELS)
    # Thick slices are smooth already. Blurring the other axes more makes up for part of that.
    fwhm = np.sqrt(np.maximum((1 + _BLUR_FWHM**2) * spacing**2 - sizes**2, 0))
    return volume.blurred(fwhm, spacing).canonical()


def _tissue(mean: Volume) -> Volume:
    """Parts the values in two about their means, since the noise may be half as bright as brain."""
    values = np.minimum(mean.data, np.quantile(mean.data, 0.995)).ravel().astype(float)
    if not np.ptp(values) > 1e-4 * values.max():
        raise CannotTellError("the weighted volumes are blank")
    low = high = values.mean()
    for _ in range(12):
        bright = values > (low + high) / 2
        low, high = values[~bright].mean(), values[bright].mean()
    return mean.with_data(mean.data > low + _TISSUE_LEVEL * (high - low))


def _require_extent(core: Array, tissue: Array) -> None:
    if core.sum() < _MIN_VOXELS:
        raise CannotTellError("too little tissue stands out from the noise")
    areas = [tissue.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
    thinnest, _, length = sorted(np.count_nonzero(area > 0.1 * area.max()) for area in areas)
    if thinnest < _MIN_THICKNESS * length:
        raise CannotTellError(
            f"the slab is too thin: {thinnest / length:.0%} of the tissue's length, where "
            f"{_MIN_THICKNESS:.0%} is needed"
        )
