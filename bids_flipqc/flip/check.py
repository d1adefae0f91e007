"""The flip check of one image against a prepared reference."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_flipqc.align import costs, poses
from bids_flipqc.align.interpolation import resample
from bids_flipqc.align.lpc import EITHER_SIGN
from bids_flipqc.align.polish import Polisher
from bids_flipqc.align.prepare import Fixed, Moving
from bids_flipqc.align.search import Search
from bids_flipqc.align.shifts import ShiftSearch
from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import Finding, found
from bids_flipqc.flip import forms, verdict
from bids_flipqc.flip.doubts import why_undecided
from bids_flipqc.flip.evidence import Blocks, Comparison, compare
from bids_flipqc.flip.fitting import best_comparison
from bids_flipqc.flip.result import COSTS, FlipResult, Matrix
from bids_flipqc.image.head import NoTissueError
from bids_flipqc.image.representative import Representative
from bids_flipqc.image.volume import Volume, resampling_plan

_LOCAL_COSTS = {-1: "lpc", 1: "lpa", EITHER_SIGN: "lp2"}
# The signs of local correlation that a cost may seek. Any other cost may seek them all.
_SIGNS = {"lpc": (-1,), "lpa": (-1, 1), "ls": (-1, 1), "lp2": (EITHER_SIGN,)}


class Reference:
    """An anatomical, prepared once for all its partners. Raises `NoTissueError`."""

    def __init__(self, image: Representative) -> None:
        self.image = image
        self.moving = Moving(image.volume)
        self.shifts = ShiftSearch(self.moving)

    @cached_property
    def as_fixed(self) -> Fixed | None:
        """Prepared as its partners are, to judge its quality; None if it shows too little."""
        try:
            return Fixed(self.image.volume, self.moving.scale)
        except NoTissueError:
            return None


@dataclass(frozen=True)
class Checked:
    """If the image could be aligned, `fixed` is it and `blocks` the evidence, kept for drawing."""

    result: FlipResult
    fixed: Fixed | None = None
    comparison: Comparison | None = None

    @property
    def blocks(self) -> Blocks | None:
        return self.comparison.blocks if self.comparison else None


def unusable(what: str, error: NoTissueError) -> FlipResult:
    reason = f"Too little contrast or coverage: the {what} {error}, so it is too poor to align."
    return FlipResult(verdict="INCONCLUSIVE", reason=reason)


def check(reference: Reference, image: Representative, cost: str = "auto") -> Checked:
    if cost not in COSTS:
        raise ValueError(f"cost must be one of {', '.join(COSTS)}, not {cost!r}")
    try:
        fixed = Fixed(image.volume, reference.moving.scale)
    except NoTissueError as error:
        return Checked(replace(unusable("image", error), findings=image.geometry.findings))
    search = Search(fixed, reference.moving, reference.shifts)
    signs = _SIGNS.get(cost.removesuffix("+ZZ"), (-1, 1, EITHER_SIGN))
    comparison = best_comparison(search, signs)
    if cost == "auto":
        cost = _LOCAL_COSTS[comparison.sign]
    comparison, final_poses, values = _under_cost(cost, search, comparison)

    to_reference = final_poses @ poses.translation(-fixed.centre)
    result = FlipResult(
        verdict="DO_FLIP" if comparison.winner else "NO_FLIP",
        cost_function=cost,
        cost_original=round(values[0], 6),
        cost_flipped=round(values[1], 6),
        evidence=round(comparison.evidence, 3),
        transform_original=_matrix(to_reference[0]),
        transform_flipped=_matrix(to_reference[1]),
    )
    reason, findings = _doubt(result, comparison, search, image, reference, EITHER_SIGN in signs)
    if reason:
        result = replace(result, verdict="INCONCLUSIVE", reason=reason)
    return Checked(replace(result, findings=findings), fixed, comparison)


def aligned_volume(
    reference: Representative, image: Representative, to_reference: Matrix
) -> Volume:
    """The reference in the image's world and field of view, as fine as the finer of the two."""
    sizes = image.volume.voxel_size_mm
    steps = np.minimum(np.median(reference.volume.voxel_size_mm) / sizes, 1)
    steps = np.maximum(steps, np.array(image.volume.data.shape) / 320)
    matrices, to_image = resampling_plan(image.volume.data.shape, steps, np.zeros(3))
    affine = image.volume.affine @ to_image
    shape = tuple(len(matrix) for matrix in matrices)
    data = resample(reference.volume, np.array(to_reference) @ affine, shape)
    return Volume(data.astype(float) * reference.peak + reference.floor, affine)


def _matrix(matrix: Array) -> Matrix:
    return tuple(tuple(row) for row in (matrix.round(6) + 0.0).tolist())


def _under_cost(
    cost: str, search: Search, found: Comparison
) -> tuple[Comparison, Array, list[float]]:
    """The comparison, poses and costs once each side is at its optimum of the named cost."""
    if cost not in _LOCAL_COSTS.values():
        polisher = Polisher(cost, search.fixed, search.moving, found.poses)
        polished = np.array([polisher.polished(pose) for pose in found.poses])
        if not cost.endswith("+ZZ"):
            return found, polished, [polisher.cost(pose) for pose in polished]
        settled = search.settled(polished, found.sign).poses
        found = compare(search.fixed, search.moving, settled, found.sign)
    return found, found.poses, [costs.local_cost(cost, (found.sign or 1) * f) for f in found.fits]


def _doubt(
    result: FlipResult,
    comparison: Comparison,
    search: Search,
    image: Representative,
    reference: Reference,
    any_sign: bool,
) -> tuple[str | None, tuple[Finding, ...]]:
    """Any reason to withhold the verdict; and the image's findings, with what was learnt."""
    findings = image.geometry.findings
    decisive = verdict.is_decisive(comparison)
    change, degrees = search.axis_change(comparison.poses[comparison.winner])
    upright = degrees <= verdict.MISORIENTED_DEGREES or change[1, 1] == change[2, 2] == 1
    for what, each in (("image", image), ("reference", reference.image)):
        if not each.geometry.oriented:
            side = "mirrored" if comparison.winner else "as stored"
            hint = f" Read as LAS, as most programs would, it fits {side}." * (decisive and upright)
            return f"The {what}'s header does not say which side is left.{hint}", findings
    if not decisive:
        why = why_undecided(comparison, search.fixed, lambda: reference.as_fixed, any_sign)
        return why.value, findings

    theirs = reference.image.geometry.findings
    findings = tuple(forms.as_image(each, bool(comparison.winner), theirs) for each in findings)
    if not upright:
        message = (
            f"The image matches its reference only with {verdict.describe_axis_change(change)}. "
            "The axes of one of the two are mislabelled, so its left and right cannot be trusted."
        )
        return message, (*findings, found(Code.AXES_MISORIENTED, message))
    assert result.cost_original is not None
    assert result.cost_flipped is not None
    if (result.cost_flipped < result.cost_original) != comparison.winner:
        return f"The {result.cost_function} cost and the local evidence disagree.", findings
    return None, findings
