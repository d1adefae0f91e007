"""Recognise phase, or a real or imaginary part, in a file that is named as a magnitude."""

import math
import re
from collections.abc import Iterator

import numpy as np
from nibabel import affines

from bids_flipqc.arrays import Array
from bids_flipqc.bids import suffixes
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.images import ImageFile
from bids_flipqc.findings import Explanation, Finding, explain, make_finding
from bids_flipqc.image.reference_volume import sampled_volumes

_SAMPLED_SLICES = 12
# Besides those that end in "map". They may have any values, and keep their source's ImageType.
_COMPUTED_SUFFIXES = ("UNIT1", "MTR", "MTsat", "T1rho", "ADC", "expADC", "FA", "angio", "pet")
# The ranges of phase in radians, in the milliradians of Philips and GE, and in Siemens' units.
# Siemens' unscaled 0 to 4095 is not among them, as a UNIT1 fills that too.
_PHASE_RANGES = ((-math.pi, math.pi), (0, 2 * math.pi), (-3142, 3142), (-4096, 4096))
_RANGE_TOLERANCE = 0.01
# Uniform phase has 5% of its voxels in each twentieth of its range. A magnitude has under 0.1% in
# the last, unless it is clipped.
_MIN_FRACTION_AT_ENDS = 0.005
# In fewer voxels, noise meets these limits by chance.
_MIN_VOXELS = 2000
# The sharp edge of a magnitude looks like a wrap, but its background crowds the darkest twentieth.
_MAX_DARK_FRACTION = 0.3
# Of the steps between neighbours, those over a quarter of a cycle. In the air they are half, so
# an image with nearly that many is only noise.
_MIN_RANDOM_STEPS, _MAX_RANDOM_STEPS = 0.2, 0.46
# The median second difference across this distance, in cycles. A field gives about 0.006, and the
# anatomy of a simulated UNIT1 0.016 or more.
_CURVATURE_STEP_MM, _MAX_FIELD_CURVATURE = 6, 0.01
# A wrap is a step over most of the range, with two small ones on each side.
_MIN_WRAP_STEP, _MAX_SMOOTH_STEP = 0.85, 0.1
# Per voxel. Phase has 4 to 30 times this.
_MIN_WRAP_RATE, _MIN_WRAPS = 5e-4, 20
# The salt-and-pepper background of a UNIT1 jumps too, but as often straight back.
_MIN_WRAPS_PER_SPIKE = 2
# A magnitude wraps too if it overflows an integer type, whose range it then fills.
_INTEGER_RANGES = (2**8, 2**16)
# The share of the sum of squares that is in negative voxels. Interpolation gives under 1%.
_MIN_NEGATIVE_SHARE = 0.1
# Vendors abbreviate these, and dcm2niix adds the whole word.
_PARTS = {"P": "phase", "PHASE": "phase", "REAL": "a real part", "IMAGINARY": "an imaginary part"}
_PARTS |= {"R": _PARTS["REAL"], "I": _PARTS["IMAGINARY"]}


def find_phase(file: ImageFile) -> Finding | None:
    """Test an image's values, and its ``ImageType``, against a name that says magnitude."""
    is_computed = file.suffix.endswith("map") or file.suffix in _COMPUTED_SUFFIXES
    if is_computed or suffixes.exemption_reason(file.scan.name):
        return None
    # A value such as "IN PHASE" stays whole.
    words = re.findall(r"\w[\w ]*", str(file.sidecars.metadata.get("ImageType", "")).upper())
    declared = next((_PARTS[word] for word in words if word in _PARTS), None)
    # An anatomical may be the real part by design, as in phase-sensitive inversion recovery.
    is_epi = file.suffix in suffixes.EPI_SUFFIXES
    declared = declared if is_epi or declared == "phase" else None

    slope = file.scan.slope
    samples = dict(_samples(file, always=declared is not None))
    signs = {
        index: why for index, each in samples.items() if (why := _why_phase(each, file, declared))
    }
    if signs:
        why = next(iter(signs.values()))
        if why.reason_code == "phase_background" and not is_epi:
            # A UNIT1 is often named T1w, and has the same background.
            why = why.within("It seems to hold phase: {text}, and it shows hardly any anatomy.")
            return make_finding(Code.NOT_MAGNITUDE, why, "warning")
        why = why.within("It holds phase, and not a magnitude: {text}.")
        if len(signs) < len(samples):
            template = " That is so in {volumes:number volume}, but not in {others:number volume}."
            why = why.extend(template, volumes=list(signs), others=sorted(samples - signs.keys()))
        return make_finding(Code.NOT_MAGNITUDE, why)

    signed = [each for each in samples.values() if declared or not _may_overflow(each, slope)]
    share = max(map(_negative_share, signed), default=0)
    if share >= _MIN_NEGATIVE_SHARE and (declared or is_epi):
        template = "It is no magnitude, as {share:.0%} of its sum of squares is in negative voxels."
        why = explain("signed_values", template, share=share)
        if declared:
            why = why.extend(" Its ImageType says that it holds {part}.", part=declared)
            return make_finding(Code.NOT_MAGNITUDE, why)
        why = why.extend(" It may be a real or imaginary part, unwrapped phase, or demeaned.")
        return make_finding(Code.SIGNED_VALUES, why)
    if declared:
        why = explain(
            "image_type",
            "Its ImageType says that it holds {part}, but it is named as a magnitude, and its "
            "values could be one. The sidecar may be that of another file.",
            part=declared,
        )
        return make_finding(Code.SIDECAR_MISMATCH, why, "warning")
    return None


def _samples(file: ImageFile, *, always: bool) -> Iterator[tuple[int, Array]]:
    """Yield some volumes' indices, with the intensities of a few slices at full resolution."""
    scan = file.scan
    step = math.ceil(scan.shape[2] / _SAMPLED_SLICES)
    if scan.n_volumes > 1:
        indices = sampled_volumes(scan)
        stored = [volume[:, :, step // 2 :: step] for volume in scan.take(indices)]
    elif always or not _is_plainly_magnitude(file.loaded.image.volume.data[::3, ::3, ::3]):
        indices = [0]
        stored = [np.dstack([slab[:, :, -1].copy() for _, _, slab in scan.stored_slabs(step)])]
    else:
        return
    for index, slices in zip(indices, stored, strict=True):
        with np.errstate(all="ignore"):
            values = slices * np.float64(scan.slope) + scan.intercept
            values[~(np.abs(values) < 1e30)] = 0
        yield index, values


def _is_plainly_magnitude(values: Array) -> bool:
    """Return whether dark voxels abound and bright ones are rare, which spares a second pass."""
    low, high = values.min(), values.max()
    if low < -0.1 * high:
        return False
    is_dark, is_bright = values < 0.1 * high, values > 0.8 * high
    return bool(is_dark.mean() > 0.2 and is_bright.sum() < 0.02 * (~is_dark).sum())


def _why_phase(values: Array, file: ImageFile, declared: str | None) -> Explanation | None:
    """Return a clause on what shows that some slices (i, j, n) hold wrapped phase."""
    low, high = float(values.min()), float(values.max())
    if low == high or values.size < _MIN_VOXELS:
        return None
    cycles = (values - low) / (high - low)
    # Zero is what a scanner masks with.
    is_unmasked = values != 0
    unmasked = cycles[is_unmasked]
    fills_range = min(np.mean(unmasked < 0.05), np.mean(unmasked > 0.95)) >= _MIN_FRACTION_AT_ENDS
    tolerance = _RANGE_TOLERANCE * (high - low)
    is_usual = any(np.allclose((low, high), each, 0, tolerance) for each in _PHASE_RANGES)
    why = explain("phase_range", "its values fill {low:.5g} to {high:.5g}", low=low, high=high)
    if fills_range and declared == "phase":
        return why.extend(", and its ImageType says so")
    if fills_range and is_usual:
        return why

    # A magnitude that overflows a signed type has its background in the middle of the range.
    is_dark = (unmasked < 0.05) | (np.abs(values[is_unmasked]) < 0.02 * (high - low))
    if not (fills_range or (is_usual and low < 0)) or is_dark.mean() > _MAX_DARK_FRACTION:
        return None
    phasors = np.exp(2j * np.pi * cycles) * is_unmasked
    is_field = _is_smooth_field(phasors, affines.voxel_sizes(file.scan.affine)[0])
    if not fills_range:
        return why.extend(" smoothly") if is_field else None
    has_random_air = _MIN_RANDOM_STEPS <= _random_steps(phasors) <= _MAX_RANDOM_STEPS
    is_no_overflow = is_field or has_random_air or not _may_overflow(values, file.scan.slope)
    if is_no_overflow and _wraps(cycles):
        return why.extend(", and wrap from one end to the other")
    if has_random_air and (is_field or file.suffix in suffixes.EPI_SUFFIXES):
        template = "its background is not dark, but noise from {low:.5g} to {high:.5g}"
        return explain("phase_background", template, low=low, high=high)
    return None


def _random_steps(phasors: Array) -> float:
    """Return the share of unmasked neighbours that are over a quarter of a cycle apart."""
    steps = phasors[1:] * phasors[:-1].conj()
    return int(np.sum(steps.real < 0)) / max(int(np.count_nonzero(steps)), 1)


def _is_smooth_field(phasors: Array, pixel_mm: float) -> bool:
    """Return whether unit phasors (i, j, n) lack the detail of anatomy where they are no noise."""
    rows = phasors[:-2] + phasors[1:-1] + phasors[2:]
    means = (rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]) / 9
    means[np.abs(means) < 0.9] = 0
    step = max(2, round(_CURVATURE_STEP_MM / pixel_mm))
    bends = means[: -2 * step] * means[step:-step].conj() ** 2 * means[2 * step :]
    curvatures = np.abs(np.angle(bends[bends != 0])) / (2 * np.pi)
    return bool(curvatures.size and np.median(curvatures) < _MAX_FIELD_CURVATURE)


def _wraps(cycles: Array) -> bool:
    """Return whether smooth values (i, j, n), scaled to 0-1, often jump from end to end."""
    n_wraps = n_spikes = 0
    for rows in (cycles, cycles.swapaxes(0, 1)):
        steps = np.abs(np.diff(rows, axis=0))
        is_jump, is_small = steps > _MIN_WRAP_STEP, steps < _MAX_SMOOTH_STEP
        # The edge of a mask is no wrap, and has a constant on one side.
        is_sloping = is_small[:-1] & is_small[1:] & (steps[:-1] + steps[1:] > 0)
        n_wraps += int(np.sum(is_sloping[:-3] & is_jump[2:-2] & is_sloping[3:]))
        n_spikes += int(np.sum(is_small[:-3] & is_jump[1:-2] & is_jump[2:-1] & is_small[3:]))
    return n_wraps >= max(_MIN_WRAPS, _MIN_WRAP_RATE * cycles.size, _MIN_WRAPS_PER_SPIKE * n_spikes)


def _may_overflow(values: Array, slope: float) -> bool:
    """Return whether intensities span an integer type, before or after their scaling."""
    spans = np.ptp(values), np.ptp(values) / abs(slope)
    return any(0.9 * size < span < size for size in _INTEGER_RANGES for span in spans)


def _negative_share(values: Array) -> float:
    squares = np.square(values)
    return float(squares[values < 0].sum() / squares.sum()) if squares.any() else 0.0
