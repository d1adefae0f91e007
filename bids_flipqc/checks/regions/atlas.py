"""An atlas in template space: a run's coverage of its regions, and the location of a point.

Labels are always sampled by nearest neighbour, because interpolation would invent labels.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.regions.result import Coverage
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.image.volume import Volume, apply_transform

# The regions share the total equally, and each may have at least 2,000 voxels. Larger regions are
# subsampled. With 2,000 samples, the standard error of a coverage is at most 0.011.
_TOTAL_SAMPLES = 300_000
_MIN_SAMPLES_PER_REGION = 2000
# An atlas must pass one of two tests. An atlas of a few structures lies mostly inside the brain,
# and an atlas of the whole head labels nearly all of the brain.
_MIN_FRACTION_INSIDE_BRAIN = 0.6
_MIN_FRACTION_OF_BRAIN_LABELLED = 0.9
# A voxel is covered if it exceeds this fraction of the brain's median signal. A brain mask would
# be a poor test: it fills signal voids, and under a many-channel coil it omits deep tissue that
# still has a tSNR of 60.
_MIN_RELATIVE_SIGNAL = 1 / 3

# The next three lengths are for an adult human, and are multiplied by `TemplateSpace.scale`.
# A run reaches the template through two registrations, whose errors could carry a point this
# close to the midline into the other hemisphere.
_MIDLINE_MARGIN_MM = 4.0
# A template whose brain is centred this close to x = 0 has its midline there.
_CENTRED_TOLERANCE_MM = 2.0
# Many atlases label only grey matter, so an unlabelled point is "near" a region this close.
_NEAR_REGION_MM = 8.0


def _sample_nearest(volume: Volume, positions_mm: Array) -> Array:
    """Sample a volume at world positions (3, n) by nearest neighbour, with 0 outside it."""
    world_to_voxel = np.linalg.inv(volume.affine)
    indices = np.floor(apply_transform(world_to_voxel, positions_mm) + 0.5).astype(np.intp)
    inside = ((indices >= 0) & (indices < np.array(volume.data.shape)[:, None])).all(axis=0)
    values = np.zeros(positions_mm.shape[1], dtype=volume.data.dtype)
    values[inside] = volume.data[tuple(indices[:, inside])]
    return values


@dataclass(frozen=True)
class Atlas:
    """A discrete segmentation in template space, with the axes in RAS order.

    Label ``n`` is ``names[n - 1]``, and 0 is no region.
    """

    labels: Volume
    names: tuple[str, ...]

    @classmethod
    def from_labels(cls, volume: Volume, names: dict[int, str]) -> "Atlas":
        """Renumber a label image by its lookup table. An unlisted index belongs to no region."""
        label_of = {index: label for label, index in enumerate(names, start=1)}
        indices, inverse = np.unique(volume.data, return_inverse=True)
        lookup = np.array([label_of.get(int(index), 0) for index in indices], dtype=np.int32)
        labels = volume.with_data(lookup[inverse].reshape(volume.data.shape))
        return cls(labels.canonical(), tuple(names.values()))

    @cached_property
    def samples(self) -> tuple[Array, Array]:
        """A reproducible random sample of each region's voxels.

        Returns positions (3, n) in template space, grouped by region in the order of `names`, and
        the number of positions of each region (n_regions,).
        """
        labels = self.labels.data.ravel()
        shuffled = np.random.default_rng(0).permutation(np.flatnonzero(labels))
        by_region = shuffled[np.argsort(labels[shuffled], kind="stable")]
        sizes = np.bincount(labels, minlength=len(self.names) + 1)[1:]
        limit = max(_MIN_SAMPLES_PER_REGION, _TOTAL_SAMPLES // len(self.names))
        kept = np.concatenate([voxels[:limit] for voxels in np.split(by_region, np.cumsum(sizes))])
        indices = np.array(np.unravel_index(kept, self.labels.data.shape), dtype=float)
        return apply_transform(self.labels.affine, indices), np.minimum(sizes, limit)

    def region_at(self, position_mm: Array) -> str | None:
        """Return the name of the region that contains a point (3,) in template space, if any."""
        label = int(_sample_nearest(self.labels, position_mm[:, None])[0])
        return self.names[label - 1] if label else None

    def nearest_region(self, position_mm: Array, max_distance_mm: float) -> str | None:
        """Return the region of the labelled voxel nearest to a point (3,), if it is in range."""
        labelled_mm = self.labels.world_coordinates(self.labels.data > 0)
        distances_mm = np.linalg.norm(labelled_mm - position_mm[:, None], axis=0)
        if distances_mm.min() > max_distance_mm:
            return None
        return self.region_at(labelled_mm[:, distances_mm.argmin()])

    def describe_space_mismatch(self, brain_mask: Volume) -> str | None:
        """Return why the atlas does not fit a template's brain mask, or None if it does."""
        if not self.labels.data.any():
            return "has no voxel with an index from its table"
        labelled_mm = self.labels.world_coordinates(self.labels.data > 0)
        fraction_inside = _sample_nearest(brain_mask, labelled_mm).mean()
        brain_mm = brain_mask.world_coordinates(brain_mask.data)
        fraction_labelled = (_sample_nearest(self.labels, brain_mm) > 0).mean()
        if (
            fraction_inside < _MIN_FRACTION_INSIDE_BRAIN
            and fraction_labelled < _MIN_FRACTION_OF_BRAIN_LABELLED
        ):
            return (
                f"misses the brain: only {fraction_inside:.0%} of its labelled voxels lie inside "
                "the template's brain mask"
            )
        return None


def measure_coverage(
    regions: tuple[str, ...],
    positions_mm: Array,
    counts: Array,
    mean: Volume,
    brain_mask: Array,
    tsnr: Array | None,
) -> Coverage:
    """Measure a BOLD run's coverage and median tSNR in each atlas region.

    `positions_mm` (3, n) and `counts` (n_regions,) are `Atlas.samples`, in the run's world
    coordinates. `brain_mask` and `tsnr` are on the grid of the temporal `mean`. The mask serves
    only to find the brain's median signal.
    """
    threshold = np.inf
    if brain_mask.any():
        threshold = _MIN_RELATIVE_SIGNAL * np.median(mean.data[brain_mask])
    has_signal = mean.data > threshold
    covered_tsnr = np.zeros(mean.data.shape) if tsnr is None else tsnr * has_signal

    boundaries = np.cumsum(counts)[:-1]
    coverages = []
    for covered in np.split(_sample_nearest(mean.with_data(has_signal), positions_mm), boundaries):
        coverages.append(round(float(covered.mean()), 3) if covered.size else None)
    median_tsnrs = []
    for values in np.split(_sample_nearest(mean.with_data(covered_tsnr), positions_mm), boundaries):
        positive = values[values > 0]
        median_tsnrs.append(round(float(np.median(positive)), 2) if positive.size else None)
    return Coverage(regions, tuple(coverages), tuple(median_tsnrs))


@dataclass(frozen=True)
class TemplateSpace:
    """The coordinate system of a template, under the name that messages use, such as "MNI".

    The mid-sagittal plane is at x = `midline_mm`. `scale` is the size of the template's brain
    relative to an adult human's.
    """

    name: str
    midline_mm: float = 0.0
    scale: float = 1.0

    @classmethod
    def from_brain_mask(cls, name: str, brain_mask: Volume, scale: float) -> "TemplateSpace":
        """Take the midline from a template's mask, as a study's own template may be off centre."""
        centre_x_mm = float(brain_mask.world_coordinates(brain_mask.data)[0].mean())
        is_centred = abs(centre_x_mm) <= _CENTRED_TOLERANCE_MM * scale
        return cls(name, 0.0 if is_centred else centre_x_mm, scale)

    def hemisphere_of(self, position_mm: Array) -> str | None:
        """Return "left" or "right" for a point (3,), or None if it is too near the midline."""
        right_of_midline_mm = position_mm[0] - self.midline_mm
        if abs(right_of_midline_mm) < _MIDLINE_MARGIN_MM * self.scale:
            return None
        return "right" if right_of_midline_mm > 0 else "left"


def describe_location(position_mm: Array, space: TemplateSpace, atlas: Atlas | None) -> Explanation:
    """Describe a point (3,) in template space by its atlas region, hemisphere and coordinates.

    An example is "in Putamen, in the left hemisphere, at MNI (-24, 3, 2)".
    """
    region, relation = None, None
    if atlas is not None:
        region = atlas.region_at(position_mm)
        if region is not None:
            relation = "in"
        else:
            region = atlas.nearest_region(position_mm, _NEAR_REGION_MM * space.scale)
            relation = None if region is None else "near"
    hemisphere = space.hemisphere_of(position_mm)

    # Whole millimetres are too coarse for a small animal. Adding 0 turns -0.0 into 0.0.
    decimals = 0 if space.scale > 0.5 else 1
    x_mm, y_mm, z_mm = (round(each, decimals) + 0 for each in position_mm.tolist())

    phrases = []
    if region is not None:
        phrases.append("{relation} {region}")
    phrases.append("near the midline" if hemisphere is None else "in the {hemisphere} hemisphere")
    phrases.append("at {space} ({x_mm:g}, {y_mm:g}, {z_mm:g})")
    return explain(
        "location",
        ", ".join(phrases),
        region=region,
        relation=relation,
        hemisphere=hemisphere,
        space=space.name,
        x_mm=x_mm,
        y_mm=y_mm,
        z_mm=z_mm,
    )
