"""Recognise two scans whose voxel sizes are in different units.

An animal's voxel sizes are often inflated so that software for human brains accepts them, and
sometimes only in some of its files.
"""

from dataclasses import replace

import numpy as np

from bids_flipqc.checks.flip.comparison import Comparison
from bids_flipqc.checks.flip.result import InconclusiveReason
from bids_flipqc.checks.flip.rounds import FlipSearch
from bids_flipqc.checks.flip.verdict import is_decisive
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.image.masks import Head, RegistrationError
from bids_flipqc.image.reference_volume import ReferenceVolume
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.images import FixedImage
from bids_flipqc.registration.search import PreparedImage
from bids_flipqc.registration.transforms import affine_from

# A head is up to this many times as wide as the brain in it: 1.3 in humans, 1.4 in macaques.
_MAX_HEAD_TO_BRAIN = 1.45
# The factors by which voxel sizes are inflated in practice, or by which two units differ.
_USUAL_FACTORS = np.array([2, 2.5, 3, 4, 5, 10, 20, 100, 1000])
_MAX_FACTORS_TRIED = 2
_MAX_HUMAN_WIDTH_MM = 220.0
# With twice its true voxel sizes, a scan's head and its field of view are at least this many times
# as wide as another scan's. A slab or heavy noise changes the measured head alone.
_MIN_MISMATCH_RATIOS = np.array([1.6, 1.3])


def explain_by_rescaling(
    reference: PreparedImage, image: ReferenceVolume, head: Head, signs: tuple[int, ...]
) -> Explanation | None:
    """Shrink the larger head by the likeliest round factors, and name one that gives a verdict.

    `head` is that of `image`. Return None if the widths are alike, or if no factor helps.
    """
    size_ratio = head.width_mm / reference.moving.head.width_mm
    if 1 / _MAX_HEAD_TO_BRAIN < size_ratio < _MAX_HEAD_TO_BRAIN:
        return None
    errors = np.abs(np.log(_USUAL_FACTORS) - abs(np.log(size_ratio)))
    likeliest = np.argsort(errors)[:_MAX_FACTORS_TRIED]
    decisive = {}
    for factor in _USUAL_FACTORS[
        likeliest[errors[likeliest] < np.log(_MAX_HEAD_TO_BRAIN)]
    ].tolist():
        comparison = _compare_rescaled(reference, image, factor, size_ratio > 1, signs)
        if comparison and is_decisive(comparison):
            decisive[factor] = comparison
    if not decisive:
        return None
    # The registration can scale by a fifth, so two factors may both work. The true one needs less.
    factor = min(
        decisive, key=lambda each: abs(np.linalg.slogdet(decisive[each].transforms)[1].mean())
    )
    smaller, larger = sorted(("image", "reference"), reverse=size_ratio > 1)
    wrong = _unlikely_size(
        (smaller, larger),
        image if smaller == "image" else reference.image,
        max(head.width_mm, reference.moving.head.width_mm),
    )
    why = _describe_widths(head, reference.moving.head)
    if wrong:
        why = why.extend(" The {wrong_size}'s size is the unlikely one.", wrong_size=wrong)
    return why.extend(
        " With the {smaller}'s voxel sizes multiplied by {factor:g}, or the {larger}'s divided, it "
        "fits {fits_if_rescaled}. Give both files the same units, and check them again.",
        smaller=smaller,
        larger=larger,
        factor=factor,
        fits_if_rescaled="mirrored" if decisive[factor].mirrored_wins else "as stored",
    )


def _unlikely_size(
    roles: tuple[str, str], smaller: ReferenceVolume, larger_width_mm: float
) -> str | None:
    """Return which of the smaller and the larger head, named by `roles`, cannot be true.

    A small head beside one of human size may be an animal's beside an inflated one. It is the
    faulty one only if its voxels have the placeholder size of 1 mm.
    """
    if larger_width_mm > _MAX_HUMAN_WIDTH_MM:
        return roles[1]
    voxel_mm = np.linalg.norm(smaller.geometry.affine[:3, :3], axis=0)
    return roles[0] if np.allclose(voxel_mm, 1) else None


def explain_by_widths(
    reference: PreparedImage, image: ReferenceVolume, head: Head
) -> Explanation | None:
    """Explain a failed registration if the image's `head` is far from the reference's in width."""
    ratios = np.array(
        [
            head.width_mm / reference.moving.head.width_mm,
            _field_of_view_mm(image.volume) / _field_of_view_mm(reference.image.volume),
        ]
    )
    if not any((each > _MIN_MISMATCH_RATIOS).all() for each in (ratios, 1 / ratios)):
        return None
    return _describe_widths(head, reference.moving.head).extend(
        " Unless one scan shows only the tip of the head, its voxel sizes are in other units or "
        "were inflated, as is done to animals' scans. Check both headers."
    )


def _field_of_view_mm(volume: Volume) -> float:
    return float((volume.voxel_size_mm * volume.data.shape).max())


def _describe_widths(image: Head, reference: Head) -> Explanation:
    return explain(
        InconclusiveReason.SIZE_MISMATCH,
        "The image shows a head {size_ratio:.3g} times as wide as its reference's "
        "({width_mm:.1f} and {reference_width_mm:.1f} mm).",
        size_ratio=image.width_mm / reference.width_mm,
        width_mm=image.width_mm,
        reference_width_mm=reference.width_mm,
    )


def _compare_rescaled(
    reference: PreparedImage,
    image: ReferenceVolume,
    factor: float,
    image_is_larger: bool,
    signs: tuple[int, ...],
) -> Comparison | None:
    """Register the pair with the larger one shrunk. Return None if too little brain is left."""
    try:
        if image_is_larger:
            image = _shrunk(image, factor)
        else:
            reference = PreparedImage(_shrunk(reference.image, factor))
        fixed = FixedImage(image.volume, reference.moving.scale)
    except RegistrationError:
        return None
    return FlipSearch(fixed, reference, signs).search_near()


def _shrunk(image: ReferenceVolume, factor: float) -> ReferenceVolume:
    affine = affine_from(np.eye(3) / factor) @ image.volume.affine
    return replace(image, volume=Volume(image.volume.data, affine))
