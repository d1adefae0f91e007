"""The test cases that each stress of `benchmarks.accuracy` derives from one pair of scans.

A stress is a function of a `Case` and a random generator that yields labelled cases. Each label is
one row of the tables in docs/accuracy.md.
"""

from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np

from benchmarks import stresses
from bids_flipqc.checks.flip.compute import FlipOutcome, compute_flip, unregistrable_result
from bids_flipqc.checks.flip.result import COSTS
from bids_flipqc.image.masks import RegistrationError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import reference_volume
from bids_flipqc.image.volume import Volume, apply_transform
from bids_flipqc.registration.search import PreparedImage

DEGRADATIONS = {
    "noise, SD {:.0%} of tissue": (stresses.noisy, (0.1, 0.3, 1.0)),
    "bias field, log SD {}": (stresses.biased, (0.3, 0.8)),
    "blur, {} mm": (stresses.blurred, (8, 14, 24)),
    "contrast cut to {:.0%}": (stresses.contrast_reduced, (0.2, 0.05, 0.0)),
}
SIMULATED_MODALITIES = {
    "PET": stresses.like_pet,
    "UNIT1": stresses.like_unit1,
    "T1map": stresses.like_t1_map,
}


@dataclass(frozen=True)
class Case:
    """One check to run. `flipped` is the truth, or None if only INCONCLUSIVE is right."""

    label: str
    reference: Volume
    image: Volume
    flipped: bool | None
    cost: str = "auto"

    def mirrored(self, mirror=stresses.mirrored):
        """Return the case with its image mirrored, and so with the opposite truth."""
        flipped = None if self.flipped is None else not self.flipped
        return replace(self, image=mirror(self.image), flipped=flipped)

    def variant(self, label, **changes):
        """Return a copy with a label and any other changes."""
        return replace(self, label=label, **changes)


def check(case):
    """Run the flip check on a case, reading both volumes as a user's images would be read."""
    reference, image = (
        reference_volume(open_scan(nib.Nifti1Image(volume.data, volume.affine)))
        for volume in (case.reference, case.image)
    )
    try:
        return compute_flip(PreparedImage(reference), image, case.cost)
    except RegistrationError as error:
        return FlipOutcome(unregistrable_result("reference", error))


def _true_transform(case):
    """Return the image-to-reference transform of the true orientation, or None if there is none."""
    result = check(case).result
    transform = result.transform_flipped if case.flipped else result.transform_original
    return None if transform is None else np.array(transform)


def _with_subject_label(case, label):
    """Return a label, prefixed if the case is of different subjects."""
    return f"different people, {label}" if case.flipped is None else label


def paper_protocol(case, rng):
    """Yield the pair unchanged. The caller has mirrored a random half of the images."""
    yield case.variant("the paper's protocol: a random half mirrored")


def mirrored_and_reordered(case, rng):
    """Yield the pair as stored, mirrored in both ways, and in random storage orders."""
    yield case.variant("as stored")
    yield case.mirrored().variant("voxels mirrored")
    yield case.mirrored(stresses.header_mirrored).variant("header mirrored")
    reference, image = (stresses.reordered(volume, rng) for volume in (case.reference, case.image))
    yield case.variant("random storage orders", reference=reference, image=image)


def header_errors(case, rng):
    """Yield cases whose header has the wrong position."""
    for degrees, shift_mm in ((25, 20), (45, 40)):
        image = stresses.displaced(case.image, rng, degrees, shift_mm)
        yield case.variant(f"header off by {degrees} degrees and {shift_mm} mm", image=image)
    yield case.variant("origin lost", image=stresses.origin_lost(case.image))


def head_positions(case, rng):
    """Yield heads that are turned about the bore by up to 90 degrees, each in its own scan.

    The slices of half of the scans follow the head. The others are resampled, which blurs them.
    """
    side = rng.choice([-1, 1])
    turns = {
        "heads turned 30 to 90 degrees opposite ways": side * rng.uniform(30, 90, 2) * [1, -1],
        "heads turned 30 to 90 degrees the same way": side * rng.uniform(30, 90, 2),
        "heads turned 60 degrees opposite ways": side * np.array([60, -60]),
        "one head on its side": side * rng.permutation([0, 90]),
        "heads on opposite sides": side * np.array([90, -90]),
        "heads on the same side": side * np.array([90, 90]),
    }
    for label, angles in turns.items():
        yield _with_heads_rotated(case, rng, label, angles, "z")


def nods_and_tilts(case, rng):
    """Yield heads that are nodded (about x) or tilted sideways (about y), as `head_positions`."""
    for verb, about in (("nodded", "x"), ("tilted", "y")):
        side = rng.choice([-1, 1])
        rotations = {
            f"heads {verb} 30 to 90 degrees opposite ways": rng.uniform(30, 90, 2) * [1, -1],
            f"heads {verb} 30 to 90 degrees the same way": rng.uniform(30, 90, 2),
            f"one head {verb} 70 degrees": rng.permutation([0, 70]),
        }
        for label, angles in rotations.items():
            yield _with_heads_rotated(case, rng, label, side * angles, about)


def _with_heads_rotated(case, rng, label, angles, about):
    """Return a case with the reference and the image each rotated by its angle in degrees."""
    reference, image = (
        rng.choice([stresses.turned, stresses.turned_in_grid])(volume, degrees, about)
        for volume, degrees in zip((case.reference, case.image), angles, strict=True)
    )
    return case.variant(_with_subject_label(case, label), reference=reference, image=image)


def different_subjects_head_positions(case, rng):
    """Yield different subjects in a random one of the head positions."""
    stress = rng.choice([head_positions, nods_and_tilts])
    positions = list(stress(replace(case, flipped=None), rng))
    yield positions[rng.integers(len(positions))].variant("different people, heads turned")


def central_slabs(case, rng):
    """Yield slabs through the brain's centre."""
    geometries = {name: (axes, 0) for name, axes in stresses.SLAB_AXES.items()}
    yield from _slabs(case, geometries, stresses.SLAB_MM)


def outer_slabs(case, rng):
    """Yield thinner slabs away from the brain's centre."""
    yield from _slabs(case, stresses.OUTER_SLABS, stresses.OUTER_SLAB_MM)


def _slabs(case, geometries, thickness_mm):
    """Yield, for each named (axes, offset), a slab of the image and then a slab of both scans."""
    image_to_reference = _true_transform(case)
    if image_to_reference is None:
        return
    u, _, vt = np.linalg.svd(image_to_reference[:3, :3])
    for name, (axes, offset_mm) in geometries.items():
        label = f"{thickness_mm:g} mm {name} slab"
        centre = stresses.brain_centre(case.image) + offset_mm
        image = stresses.slab(case.image, centre, axes, thickness_mm)
        yield case.variant(f"{label} of the image", image=image)
        # The same tissue in the reference, on a grid that is not itself mirrored.
        reference_centre = apply_transform(image_to_reference, centre[:, None])[:, 0]
        reference_axes = u @ vt @ axes * [-1 if case.flipped else 1, 1, 1]
        reference = stresses.slab(case.reference, reference_centre, reference_axes, thickness_mm)
        yield case.variant(f"{label} of both", reference=reference, image=image)


def degraded(case, rng):
    """Yield the image with each level of noise, bias field, blur and lost contrast."""
    for label, (degrade, levels) in DEGRADATIONS.items():
        for level in levels:
            yield case.variant(label.format(level), image=degrade(case.image, rng, level))


def animal_sizes(case, rng):
    """Yield both scans shrunk to the size of a monkey's head and of a rodent's."""
    for factor in (0.4, 0.15):
        reference, image = (stresses.scaled(scan, factor) for scan in (case.reference, case.image))
        yield case.variant(f"all lengths times {factor}", reference=reference, image=image)


def _midline_reflections(case):
    """Return the reflections about the midline of the reference and of the image, or None."""
    result = check(case).result
    if result.transform_original is None:
        return None
    original, flipped = np.array(result.transform_original), np.array(result.transform_flipped)
    centre = apply_transform(original, stresses.brain_centre(case.image)[:, None])[:, 0]
    in_reference = stresses.nearest_reflection(flipped @ np.linalg.inv(original), centre)
    image_to_reference = flipped if case.flipped else original
    return in_reference, np.linalg.inv(image_to_reference) @ in_reference @ image_to_reference


def symmetric_brains(case, rng):
    """Yield brains that were made symmetric, for which no verdict is right."""
    reflections = _midline_reflections(case)
    if reflections is None:
        return
    reference, image = map(stresses.symmetric, (case.reference, case.image), reflections)
    yield case.variant("symmetric reference", reference=reference, flipped=None)
    yield case.variant("symmetric brain in both", reference=reference, image=image, flipped=None)


def opposite_hemispheres(case, rng):
    """Yield scans of opposite hemispheres, which match only in the wrong orientation."""
    reflections = _midline_reflections(case)
    if reflections is None:
        return
    reference_midline, image_midline = reflections
    reference_side = np.array([rng.choice([-1, 1]), 0, 0])
    image_side = reference_side if case.flipped else -reference_side
    beyond_mm = rng.uniform(-4, 8)
    reference = stresses.hemisphere(case.reference, reference_midline, reference_side, beyond_mm)
    image = stresses.hemisphere(case.image, image_midline, image_side, beyond_mm)
    case = replace(case, flipped=None)
    yield case.variant("opposite hemispheres", reference=reference, image=image)

    noisy = stresses.noisy(case.image, rng, 0.02)
    reference = stresses.hemisphere(noisy, image_midline, -image_side, 0)
    yield case.variant("opposite hemispheres of one contrast", reference=reference, image=image)


def lesions(case, rng):
    """Yield pairs with the same lesion drawn into both scans."""
    image_to_reference = _true_transform(case)
    for radius_mm in (30, 50):
        reference, image = case.reference, case.image
        if image_to_reference is not None:
            lesion = stresses.Lesion.random(rng, stresses.cerebrum_centre(reference), radius_mm)
            reference = lesion.draw_into(reference, rng, np.eye(4))
            image = lesion.draw_into(image, rng, image_to_reference)
        yield case.variant(f"a lesion of radius {radius_mm} mm", reference=reference, image=image)


def thick_slices(case, rng):
    """Yield 2D scans with 5 mm slices."""
    reference = stresses.thick_slices(case.reference, rng, 5.0)
    image = stresses.thick_slices(case.image, rng, 5.0)
    yield case.variant("5 mm slices of the image", image=image)
    yield case.variant("5 mm slices of both", reference=reference, image=image)


def mixed_contrast(case, rng):
    """Yield images whose local correlations with the reference have both signs."""
    image = stresses.with_mixed_contrast(case.image, rng)
    yield case.variant("mixed contrast", image=image)
    image = stresses.displaced(image, rng, 40, 40)
    yield case.variant("mixed contrast, header off by 40 degrees and 40 mm", image=image)


def every_cost(case, rng):
    """Yield the pair with each named cost function."""
    for cost in COSTS:
        if cost != "auto":
            yield case.variant(f"cost {cost}", cost=cost)


def different_subjects(case, rng):
    """Yield a pair of different subjects unchanged."""
    yield case.variant("different people", flipped=None)


def different_subject_slabs(case, rng):
    """Yield a random outer slab of different subjects, as small slabs often match by chance."""
    name = rng.choice(list(stresses.OUTER_SLABS))
    geometry = {name: stresses.OUTER_SLABS[name]}
    slabs = list(_slabs(replace(case, flipped=None), geometry, stresses.OUTER_SLAB_MM))
    if slabs:
        yield slabs[rng.integers(2)].variant("different people, one of the 30 mm slabs")


def healthy_against_clinical(case, rng):
    """Yield one subject's T1w with another's clinical scan, sometimes with the roles swapped."""
    if rng.random() < 0.3:
        case = replace(case, reference=case.image, image=case.reference)
    yield case.variant("different people, a healthy T1w and a clinical scan", flipped=None)


def any_reference(case, rng):
    """Yield two images of one subject unchanged."""
    yield case.variant("any image as the reference")


def different_subjects_any_reference(case, rng):
    """Yield two images of different subjects unchanged."""
    yield case.variant("different people, any image as the reference", flipped=None)


def shared_artifacts(case, rng):
    """Yield two EPIs with the same distortion and bias field, as one scanner would give them."""
    reference, image = (
        stresses.with_scanner_artifacts(volume, stresses.cerebrum_centre(volume))
        for volume in (case.reference, case.image)
    )
    label = _with_subject_label(case, "shared distortion and shading")
    yield case.variant(label, reference=reference, image=image)


def different_subjects_shared_artifacts(case, rng):
    """Yield different subjects' EPIs with the same distortion and bias field."""
    yield from shared_artifacts(replace(case, flipped=None), rng)


def _as_separate_scans(case, rng, label, reference, image):
    """Return a case whose scans have their own noise and head position, in random roles."""
    reference, image = (stresses.noisy(volume, rng, 0.03) for volume in (reference, image))
    image = stresses.displaced(image, rng, rng.uniform(0, 20), 20)
    if rng.random() < 0.5:
        reference, image = image, reference
    return case.variant(_with_subject_label(case, label), reference=reference, image=image)


def simulated_clinical(case, rng):
    """Yield 2D scans simulated from T1w images, without and with a lesion."""
    if case.flipped:
        # The lesion is drawn at the same coordinates in both scans, so undo the mirroring first.
        for unmirrored in simulated_clinical(case.mirrored(), rng):
            yield unmirrored.mirrored()
        return
    t1w = stresses.thick_slices(case.reference, rng, rng.uniform(3, 5))
    flair = stresses.with_mixed_contrast(case.image, rng)
    flair = stresses.thick_slices(flair, rng, rng.uniform(3, 5))
    yield _as_separate_scans(case, rng, "2D T1w and FLAIR", t1w, flair)

    t1w_centre = stresses.cerebrum_centre(case.reference)
    t1w_lesion = flair_lesion = stresses.Lesion.random(rng, t1w_centre, rng.uniform(25, 50))
    if case.flipped is None:
        # A different subject has a different lesion, which is on the same side half of the time.
        flair_lesion = stresses.Lesion.random(rng, stresses.cerebrum_centre(case.image), 35)
    flair = flair_lesion.draw_into(stresses.with_mixed_contrast(case.image, rng), rng, np.eye(4))
    t1w = t1w_lesion.draw_into(case.reference, rng, np.eye(4))
    flair = stresses.thick_slices(flair, rng, 4.0)
    yield _as_separate_scans(case, rng, "T1w and 2D FLAIR with a lesion", t1w, flair)


def simulated_modality(case, rng):
    """Yield a T1w with a PET, UNIT1 or T1 map simulated from a T1w."""
    name = rng.choice(list(SIMULATED_MODALITIES))
    image = SIMULATED_MODALITIES[name](case.image, rng)
    yield _as_separate_scans(case, rng, f"T1w and {name}", case.reference, image)


def backprojected_pet(case, rng):
    """Yield a T1w with a coarse, streaky PET simulated from it, whose header is nearly right."""
    image = stresses.displaced(stresses.like_backprojected_pet(case.image, rng), rng, 4, 5)
    yield case.variant("T1w and PET with 8 mm slices", image=image)


def inplane_reference(case, rng):
    """Yield the image with an in-plane T1w that is simulated from its reference."""
    reference = stresses.like_inplane(case.reference, rng)
    yield case.variant("simulated in-plane T1w as the reference", reference=reference)


def simulated_different_subjects(case, rng):
    """Yield different subjects' T1w images under a random one of the simulations, or unchanged."""
    choices = (simulated_clinical, simulated_modality, different_subjects)
    stress = choices[rng.choice(3, p=(0.5, 0.25, 0.25))]
    yield from stress(replace(case, flipped=None), rng)
