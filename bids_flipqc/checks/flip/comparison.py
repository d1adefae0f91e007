"""Compare the as-stored and mirrored registrations of an image, block by block.

The similarity of a registration is its local Pearson correlation (LPC), signed so that higher is
better. It is a mean of squared Fisher z values, and so can exceed 1.
"""

from dataclasses import dataclass, replace

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.registration.costs import SIGN_INVARIANT, LocalPearson
from bids_flipqc.registration.images import FINE
from bids_flipqc.registration.optimisers import covered_weights
from bids_flipqc.registration.search import HandednessSearch
from bids_flipqc.registration.transforms import affine_from, reflection_normal, rotation_from_x

# A floor on the SD in the evidence. In a symmetric brain both registrations are nearly the same
# in every block, and a tiny advantage, such as from interpolation, would count as consistent.
# Real pairs have a larger SD.
_MIN_Z_DIFFERENCE_SD = 0.12
# A block with less than this fraction of a full block's weight has too few points to count.
_MIN_BLOCK_WEIGHT = 0.15
# Fewer blocks than this are a slab. Its evidence is measured in smaller blocks,
# which raises it for one person's scans. Different people's reach 4.1.
SLAB_BLOCKS = 150
# Extents are measured between these quantiles, so that stray points do not count.
_EXTENT_QUANTILES = (0.02, 0.98)
# A midline block, which both transforms map to the same tissue, correlates almost perfectly with
# itself. This cap keeps it from outweighing all the other blocks.
_MAX_SELF_SIMILARITY_Z = 2.0
# One hemisphere is 0.37 to 0.51 as wide as it is long, and two are 0.65 or more.
MAX_HEMISPHERE_WIDTH_RATIO = 0.58


@dataclass(frozen=True)
class Blocks:
    """The cubes of the image that both registrations cover, and which one each favours.

    `centres_mm` (3, n) are in the image's world (RAS). The edges, of `size_mm`, follow its voxel
    axes. `z_differences` (n,) is ``|atanh r|`` as stored minus ``|atanh r|`` mirrored.
    """

    centres_mm: Array
    size_mm: float
    z_differences: Array

    def __len__(self) -> int:
        return self.z_differences.size


@dataclass(frozen=True)
class Comparison:
    """The as-stored and mirrored registrations of one image, and the measures that compare them.

    Attributes
    ----------
    transforms : ndarray, shape (2, 4, 4)
        As stored and mirrored. Each maps the image's centred space (see `FixedImage`) to the
        reference's world coordinates.
    sign : int
        The local correlation that was maximised: -1 for opposite contrasts, +1 for similar ones,
        or `SIGN_INVARIANT`.
    similarities : tuple of float
        The similarity as stored and mirrored.
    unsigned_similarity : float
        The winner's sign-invariant LPC, which can be compared between values of `sign`.
    evidence : float
        How consistently the blocks favour the winner; see `FlipResult.evidence`.
    coverage : float
        The fraction of the image's brain that the winner maps into the reference's field of view.
    self_similarity : float
        The LPC between the reference under one transform and under the other. The transforms
        should be mirror images about the midline, and this is then well above 0, unless the brain
        is very asymmetric.
    mirror_error_mm : float
        How far the transforms are from being mirror images: the RMS displacement after applying
        the map between them twice, which is 0 for a reflection. Scaled to an adult human head.
    bilateral_width_ratio : float
        The width that both registrations cover symmetrically about their mirror plane, over the
        length of the covered region. Two hemispheres give 0.7 or more.
    width_ratio : float
        The width over the length of the region that the winner covers, wherever the plane lies.
    """

    transforms: Array
    sign: int
    similarities: tuple[float, float]
    unsigned_similarity: float
    evidence: float
    blocks: Blocks
    coverage: float
    self_similarity: float
    mirror_error_mm: float
    bilateral_width_ratio: float
    width_ratio: float

    @property
    def mirrored_wins(self) -> bool:
        """Whether the mirrored registration has the higher similarity."""
        return self.similarities[1] > self.similarities[0]

    @property
    def winner(self) -> int:
        """The index of the better registration: 0 for as stored, 1 for mirrored."""
        return int(self.mirrored_wins)

    @property
    def best_similarity(self) -> float:
        """The winner's similarity."""
        return max(self.similarities)

    @property
    def other_similarity(self) -> float:
        """The loser's similarity."""
        return min(self.similarities)


def compare(search: HandednessSearch, transforms: Array, sign: int) -> Comparison:
    """Compare two registrations of a search's fixed image, block by block at the finest level.

    `transforms` (2, 4, 4) and `sign` are as in `Comparison`.
    """
    fixed = search.fixed
    points, reference = fixed.levels[FINE], search.moving.levels[FINE]
    weights = covered_weights(points, reference, transforms)
    coverages = weights.sum(axis=1) / points.weights.sum()
    samples = reference.sample(transforms, points.positions)
    lpc = LocalPearson(points, weights)
    # Both are averaged over the larger overlap, so neither gains by leaving the field of view.
    overlap = max(coverages.max(), 1e-6)
    similarities = lpc.value(samples, sign) / overlap
    winner = int(similarities[1] > similarities[0])

    shared_weights = weights.min(axis=0)
    shared_lpc = LocalPearson(points, shared_weights)
    z_differences, usable = _z_differences(shared_lpc, samples)
    is_slab = z_differences.size < SLAB_BLOCKS
    advantages = _dense_z_differences(search, transforms) if is_slab else z_differences
    centres_mm = points.block_centres + fixed.centre[:, None]

    self_lpc = LocalPearson(replace(points, values=samples[0]), shared_weights)
    self_z = np.clip(self_lpc.block_z(samples[1]), -_MAX_SELF_SIMILARITY_Z, _MAX_SELF_SIMILARITY_Z)
    self_similarity = (
        self_z * np.abs(self_z) @ shared_lpc.block_weights / max(shared_weights.sum(), 1e-6)
    )
    covered = points.positions[:, weights[winner] > 0]
    left_right = _left_right_direction(search, transforms, winner, covered)
    to_head = affine_from(rotation_from_x(left_right).T) @ transforms
    mirror_error_mm, bilateral_width_ratio = _mirror_geometry(
        points.positions[:, shared_weights > 0], to_head
    )
    return Comparison(
        transforms=transforms,
        sign=sign,
        similarities=(float(similarities[0]), float(similarities[1])),
        unsigned_similarity=float(lpc.value(samples, SIGN_INVARIANT)[winner] / overlap),
        evidence=_evidence(-advantages if winner else advantages),
        blocks=Blocks(centres_mm[:, usable], FINE.block_size_mm * fixed.scale, z_differences),
        coverage=float(coverages[winner]),
        self_similarity=float(self_similarity),
        mirror_error_mm=mirror_error_mm / fixed.scale,
        bilateral_width_ratio=bilateral_width_ratio,
        width_ratio=_width_ratio(to_head[winner] @ covered),
    )


def _z_differences(lpc: LocalPearson, samples: Array) -> tuple[Array, Array]:
    """Return the `Blocks.z_differences` of the reference's samples (2, n), and which are usable."""
    usable = lpc.block_weights > _MIN_BLOCK_WEIGHT * np.percentile(lpc.block_weights, 90)
    # With a short echo time the contrasts are similar in some blocks and opposite in others. The
    # true registration has the larger magnitude of z in both kinds.
    z_magnitudes = np.abs(lpc.block_z(samples))[:, usable]
    return (z_magnitudes[0] - z_magnitudes[1]).astype(float), usable


def _dense_z_differences(search: HandednessSearch, transforms: Array) -> Array:
    """Return the `Blocks.z_differences` of two transforms (2, 4, 4) in a slab's smaller blocks."""
    points, reference = search.fixed.dense_points, search.moving.levels[FINE]
    lpc = LocalPearson(points, covered_weights(points, reference, transforms).min(axis=0))
    return _z_differences(lpc, reference.sample(transforms, points.positions))[0]


def _evidence(advantages: Array) -> float:
    """Return mean / SD * sqrt(n) of the winner's advantage in each block, and at least 0."""
    if advantages.size < 2:
        return 0.0
    effect_size = advantages.mean() / max(advantages.std(), _MIN_Z_DIFFERENCE_SD)
    return float(max(0.0, effect_size * np.sqrt(advantages.size)))


def _left_right_direction(
    search: HandednessSearch, transforms: Array, winner: int, covered: Array
) -> Array:
    """Return the direction (3,) across the head in the reference's world.

    If neither scan has a clear midsagittal plane, and the `covered` points (4, n) are narrow in
    some horizontal direction, they are taken for one hemisphere of a head that is turned that way.
    Otherwise the plane is the one about which the transforms (2, 4, 4) mirror each other.
    """
    if (direction := search.left_right_direction(transforms[winner])) is not None:
        return direction
    if covered.shape[1] > 1:
        horizontal = (transforms[winner] @ covered)[:2]
        principal_axes = np.linalg.eigh(np.cov(horizontal))[1].T
        width_mm, length_mm = _extents(principal_axes @ horizontal)
        if width_mm < MAX_HEMISPHERE_WIDTH_RATIO * length_mm:
            return np.append(principal_axes[0], 0)
    return mirror_plane_normal(transforms)


def mirror_plane_normal(transforms: Array) -> Array:
    """Return the normal (3,) of the plane in the reference about which two transforms mirror."""
    return reflection_normal(transforms[1] @ np.linalg.inv(transforms[0]))


def _mirror_geometry(positions: Array, transforms: Array) -> tuple[float, float]:
    """Return the mirror error in mm and the bilateral width ratio of homogeneous points (4, n)."""
    if positions.shape[1] < 2:
        return np.inf, 0.0
    reflection = np.linalg.solve(transforms[0], transforms[1])
    residuals = (reflection @ reflection - np.eye(4)) @ positions
    error_mm = np.sqrt((residuals**2).sum(axis=0).mean())

    as_stored, mirrored = (transforms @ positions)[:, :3]
    from_plane_mm = (as_stored - mirrored)[0] / 2
    left_mm, right_mm = np.quantile(from_plane_mm, _EXTENT_QUANTILES)
    length_mm = _extents(as_stored)[1:].max()
    return float(error_mm), float(2 * min(-left_mm, right_mm) / length_mm)


def _width_ratio(positions: Array) -> float:
    """Return the width over the length of points (4, n), where x is left-right."""
    if positions.shape[1] < 2:
        return 0.0
    positions = positions[:3]
    extents_mm = _extents(positions)
    # A tilted sagittal slab is narrower along its own principal axis than along x.
    principal_axes = np.linalg.eigh(np.cov(positions))[1].T
    near_x = np.abs(principal_axes[:, 0]) > np.sqrt(0.5)
    width_mm = _extents(principal_axes[near_x] @ positions).min(initial=extents_mm[0])
    return float(width_mm / extents_mm[1:].max())


def _extents(coordinates: Array) -> Array:
    """Return the robust range of each row of coordinates (k, n)."""
    quantiles = np.quantile(coordinates, _EXTENT_QUANTILES, axis=1)
    return np.asarray(np.maximum(np.ptp(quantiles, axis=0), 1e-6))
