"""Give a phase image, field map or mask the correction of its parent, if it shares the fault.

No flip check can judge these images, so the evidence is that they lie on their parent's voxels.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.conversion.reversals import axes_to_reverse, first_volume
from bids_flipqc.checks.corrected import CorrectedDataset
from bids_flipqc.checks.labels.compute import LabelImage, compare_with_parent, reversal
from bids_flipqc.checks.labels.result import LabelResult
from bids_flipqc.checks.labels.sides import find_lookup_table, read_hemispheres
from bids_flipqc.evidence.claims import Basis
from bids_flipqc.findings import explain
from bids_flipqc.gate.corrections import Diagnosis
from bids_flipqc.image.header import axis_codes_of, corner_distance, mirror_axis_codes
from bids_flipqc.image.writing import CorrectedScan, Correction, xforms_contradict
from bids_flipqc.repair.derived import on_one_grid
from bids_flipqc.repair.faults import Fault, sidecar_changes
from bids_flipqc.repair.plan import CannotRepairError, Remark, Step

# Two affines put labels in the same place if no corner differs by more than this.
_SAME_PLACE_MM = 0.05


def diagnose_dependent(step: Step, parent: CorrectedScan, dataset: CorrectedDataset) -> Diagnosis:
    """Find the correction that leaves an image without anatomy on its corrected parent's grid.

    `CannotRepairError` is raised if its header or voxels suggest that it lacks its parent's fault.
    """
    image, own = step.image, step.diagnosis
    if own and own.basis is Basis.DICOM and own.why.values.get("witness") == image:
        return own
    if step.labels:
        return _refit_labels(step, step.labels, parent, dataset)
    stored = dataset.open(image, Correction())
    shares_header = on_one_grid(stored, dataset.open(parent.name, Correction()))
    is_named = own is not None and own.correction == Correction(mirror=True)
    if own and is_named and not (shares_header and parent.changes_xforms):
        return _named_in_review(own, stored, parent)

    template = "It belongs with {source:name}, and lies on its voxel grid."
    shared = Diagnosis(
        parent.correction,
        explain("follows_source", template, source=parent.name),
        Basis.ACQUISITION,
    )
    correct = replace(shared, correction=Correction())
    for diagnosis in (correct, shared, own) if own else (correct, shared):
        corrected = dataset.open(image, diagnosis.correction)
        is_consistent = not (parent.correction.keep_xform and xforms_contradict(corrected.header))
        # A given affine would put any image of that shape on the grid.
        is_consistent &= shares_header or not diagnosis.correction.affine
        if is_consistent and corrected.axis == parent.axis and on_one_grid(corrected, parent):
            break
    else:
        why = explain(
            "other_grid",
            "It is not on the voxel grid of {source:name}, so nothing shows whether it has the "
            "same fault. Correct the files one by one, with `flipqc mirror` or `flipqc reorient`.",
            source=parent.name,
        )
        raise CannotRepairError(image, why)
    if axes := axes_to_reverse(first_volume(corrected), first_volume(parent)):
        why = explain(
            "other_voxel_order",
            "Its voxels match those of {source:name} better when reversed along {axes:list}, so "
            "the two do not have the same fault. Correct the faulty one with `flipqc mirror` or "
            "`flipqc reorient`.",
            source=parent.name,
            axes=["ijk"[axis] for axis in axes],
        )
        raise CannotRepairError(image, why)
    return diagnosis


def notes_on_dependent(
    step: Step, diagnosis: Diagnosis, parent: CorrectedScan, dataset: CorrectedDataset
) -> Iterator[Remark]:
    """Yield a note if an image is corrected with its parent, and its voxels do not confirm that.

    If the parent's voxels were reordered, it may have been made before, and so have been correct.
    """
    if step.labels or not diagnosis.correction or diagnosis.basis in (Basis.REVIEW, Basis.DICOM):
        return
    changes = sidecar_changes(parent, header_at_fault=False)
    differences = changes[Fault.HEADER].matrix - changes[Fault.VOXELS].matrix
    if not (axes := tuple(np.flatnonzero(differences.any(axis=0)).tolist())):
        return
    corrected = first_volume(dataset.open(step.image, diagnosis.correction))
    reversed_back = np.flip(corrected, axes)
    is_symmetric = np.array_equal(corrected, reversed_back)
    if not is_symmetric and not axes_to_reverse(reversed_back, first_volume(parent), [axes]):
        why = explain(
            "follower_unconfirmed",
            "It is corrected together with {source:name}, but its voxels do not show whether it "
            "had that fault. If it was made from a correct copy, keep the original.",
            source=parent.name,
        )
        yield Remark(step.image, why)


def _refit_labels(
    step: Step, measured: LabelResult, parent: CorrectedScan, dataset: CorrectedDataset
) -> Diagnosis:
    """Find the correction after which a label image follows the edges of its corrected parent."""
    reference = dataset.load(parent.name, parent.correction).image
    hemispheres = read_hemispheres(find_lookup_table(dataset.root / step.image, dataset.root))

    def refit(correction: Correction) -> LabelResult:
        labels = LabelImage.read(dataset.open(step.image, correction), hemispheres)
        return compare_with_parent(labels, reference, parent.name)

    template = "It follows the edges of {source:name}, and must move with them."
    why = explain("follows_source", template, source=parent.name)
    if measured.verdict == Verdict.DO_FLIP and refit(Correction()).verdict == Verdict.NO_FLIP:
        return Diagnosis(Correction(), why, Basis.BOUNDARIES)

    correction = _correction_that_fits(step.image, measured, parent, dataset)
    result = refit(correction)
    if result.verdict == Verdict.DO_FLIP:
        template = "Once corrected, it would still be mirrored relative to {source:name}."
        raise CannotRepairError(step.image, explain("refit_failed", template, source=parent.name))
    if any(each.code == Code.HEMISPHERES_EXCHANGED for each in result.findings):
        text = "It was made from a mirrored image: once it fits, its left labels are on the right."
        raise CannotRepairError(step.image, explain("sides_would_swap", text + " Make it again."))
    if step.diagnosis is None or parent.correction:
        return Diagnosis(correction, why, Basis.BOUNDARIES)
    return replace(step.diagnosis, correction=correction)


def _correction_that_fits(
    image: str, measured: LabelResult, parent: CorrectedScan, dataset: CorrectedDataset
) -> Correction:
    """Return the simplest correction that puts labels on the edges of their corrected parent."""
    stored = dataset.open(image, Correction())
    fitting = measured.mirrored_affine if measured.verdict == Verdict.DO_FLIP else stored.affine
    parent_moves = _placement(parent) @ np.linalg.inv(
        dataset.open(parent.name, Correction()).affine
    )
    target = parent_moves @ np.array(fitting)
    for correction in (Correction(), parent.correction, Correction(mirror=True)):
        placed = _placement(dataset.open(image, correction))
        if corner_distance(placed, target, stored.shape) <= _SAME_PLACE_MM:
            return correction
    return Correction(affine=tuple(map(tuple, target.tolist())))


def _placement(scan: CorrectedScan) -> Array:
    """Return the affine (4, 4) from a scan's voxels as stored to where its correction puts them."""
    return scan.affine if scan.axis is None else reversal(scan.affine, scan.shape) @ scan.affine


def _named_in_review(own: Diagnosis, stored: CorrectedScan, parent: CorrectedScan) -> Diagnosis:
    """Correct the header of an image that is mirrored by its header, and else its voxels.

    Reversing the voxels under a mirrored header would part them from the parent's voxels.
    """
    codes, parent_codes = axis_codes_of(stored.affine), axis_codes_of(parent.affine)
    if codes == parent_codes:
        return own
    is_mirror_image = codes == mirror_axis_codes(parent_codes)
    is_correct_header = not parent.correction and not xforms_contradict(parent.header)
    if is_mirror_image and stored.shape == parent.shape and is_correct_header:
        return Diagnosis(Correction(xforms_from=parent.path), own.why, own.basis)
    why = explain(
        "other_grid",
        "Its axes are {axes} and those of {source:name} are {source_axes}, which mirroring would "
        "not resolve. Correct it with `flipqc reorient`.",
        axes=codes,
        source=parent.name,
        source_axes=parent_codes,
    )
    raise CannotRepairError(stored.name, why)
