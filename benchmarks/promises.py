"""What the gate must report and the repair must correct, given the truth about each file.

These rules share no code with the gate. They read the truth, the checks' stored measurements and
the reviews, and `benchmarks.histories` holds the public results against them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from posixpath import dirname
from typing import Any

from nibabel.orientations import axcodes2ornt, inv_ornt_aff
from numpy.linalg import det

from bids_flipqc import DatasetSummary

DECIDED = ("NO_FLIP", "DO_FLIP")
# The key under which a stored result has its laterality.
_LATERALITY = "side"
# The property that each stored verdict or finding fails, until it is accepted.
_FAILED_BY = {
    "DO_FLIP": "consistency",
    "series_changes_side": "consistency",
    "source_mismatch": "consistency",
    "labels_mirrored": "consistency",
    "anatomical_mirrored": "laterality",
    "bvec_flipped": "gradients",
    "bvec_invalid": "gradients",
    "bvec_missing": "gradients",
    "bval_mismatch": "gradients",
}
_MIRRORED_CODES = ("anatomical_mirrored", "dicom_mirrored")
# To accept a flag whose code starts so keeps a repair from the image, and may from linked ones.
_PROTECTING = ("DO_FLIP", "anatomical_mirrored", "axes_", "dicom_", "qform_sform", "bvec_flipped")


@dataclass(frozen=True)
class Condition:
    """The truth about one image file.

    Attributes
    ----------
    scan : str
        The true path of the scan that the file holds.
    axes : tuple of str
        Where the sform's right, anterior and superior really point: ``"RAS"`` if it is correct, and
        ``"LAS"`` if it is mirrored. A series that changes sides has a second value.
    qform_axes : str
        The same for the qform, in the first volume.
    table_axes : tuple of str, or None
        The same for the gradient table, if it should have one. A table equals its negative, so
        there are two values, or none if no axis change restores it.
    acquisition, parent : str or None
        The first file of its acquisition, and the image that a phase image or mask was made from.
    """

    scan: str
    is_misfiled: bool
    axes: tuple[str, ...]
    qform_axes: str
    table_axes: tuple[str, ...] | None
    acquisition: str
    parent: str | None

    @property
    def changes_side(self) -> bool:
        return len(self.axes) > 1

    @property
    def are_reflections(self) -> set[bool]:
        """Whether each of `axes` mirrors the head."""
        affines = (inv_ornt_aff(axcodes2ornt(each), (1, 1, 1)) for each in self.axes)
        return {bool(det(each) < 0) for each in affines}

    @property
    def xforms_differ(self) -> bool:
        return self.qform_axes != self.axes[0]

    @property
    def is_rotated(self) -> bool:
        """Whether the sform's anterior or superior is wrong."""
        return self.axes[0][1:] != "AS"

    @property
    def geometry_fault(self) -> str | None:
        """The property under which a fault of its voxels or header counts."""
        if self.xforms_differ or self.is_rotated:
            return "orientation"
        if self.changes_side:
            return "consistency"
        return None if self.axes == ("RAS",) else "laterality"

    @property
    def has_true_table(self) -> bool:
        return self.table_axes is None or "RAS" in self.table_axes

    @property
    def table_fits(self) -> bool:
        """Whether its gradient table fits the image as it is stored."""
        return self.table_axes is None or self.axes[0] in self.table_axes

    @property
    def faults(self) -> set[str]:
        """The properties in which it is wrong."""
        faults = {self.geometry_fault} if self.geometry_fault else set()
        if self.is_misfiled:
            faults.add("identity")
        return faults or (set() if self.has_true_table else {"gradients"})


@dataclass(frozen=True)
class Decision:
    """A review of files that have not changed since. It is an acceptance if it has no answer."""

    image: str | None
    code: str
    answer: str | None


def participant(path: str) -> str:
    return path.split("/")[0]


def _connected(image: str, pairs: list[set[str]]) -> set[str]:
    connected = {image}
    for _ in pairs:
        connected = connected.union(*(pair for pair in pairs if pair & connected))
    return connected


@dataclass
class Run:
    """One run of both levels: the truth and the stored result of each image, and the reviews."""

    conditions: dict[str, Condition]
    records: dict[str, dict[str, Any]]
    decisions: list[Decision]
    summary: DatasetSummary
    # The acceptances that a run was given, and that no rejection has ended since.
    ever_accepted: list[Decision]

    # The measurements and the reviews

    def _parent_or_self(self, image: str) -> str:
        return self.conditions[image].parent or image

    def _measured(self, image: str, *keys: str) -> Any:
        value: Any = self.records[image]
        for key in keys:
            value = value.get(key) if value else None
        return value

    def _is_fitted(self, image: str) -> bool:
        return self._measured(image, "labels", "verdict") in DECIDED

    def _is_accepted(self, images: set[str], *codes: str, ever: bool = False) -> bool:
        return any(
            each.answer is None and each.image in images and each.code.startswith(codes)
            for each in (self.ever_accepted if ever else self.decisions)
        )

    def _answer(self, image: str, *codes: str) -> str | None:
        own = (each for each in self.decisions if each.image == image)
        return next((each.answer for each in own if each.code.startswith(codes)), None)

    @cached_property
    def _pairs(self) -> list[tuple[str, str]]:
        """Each image that has a decided flip verdict, with its reference."""
        return [
            (image, record["reference"])
            for image, record in self.records.items()
            if self._measured(image, "flip", "verdict") in DECIDED
        ]

    def _linked(self, image: str, through_accepted_flips: bool = True) -> set[str]:
        """Return the images that decided verdicts link to an image or its parent, and itself."""
        pairs = [
            set(pair)
            for pair in self._pairs
            if through_accepted_flips or not self._is_accepted({pair[0]}, "DO_FLIP")
        ]
        return _connected(self._parent_or_self(image), pairs)

    def _lying_alike(self, image: str) -> set[str]:
        """Return the linked images whose registrations show the same anterior as this one's."""
        pairs = [set(pair) for pair in self._pairs if not self._is_turned_from_reference(pair[0])]
        return _connected(self._parent_or_self(image), pairs)

    def _is_turned_from_reference(self, image: str) -> bool:
        flip = self._measured(image, "flip")
        matrix = flip["transform_flipped" if flip["verdict"] == "DO_FLIP" else "transform_original"]
        return bool(matrix) and matrix[1][1] < abs(matrix[1][0])

    def _is_quarter_turned(self, image: str) -> bool:
        """Return whether a template finds a quarter turn: about the bore, or not mirrored."""
        rotation = self._measured(image, "orientation", "rotation")
        if not rotation or sum(rotation[axis][axis] for axis in range(3)) != 1:
            return False
        side = self._measured(image, "orientation", "laterality", "side")
        return rotation[2][2] == 1 or side != "MIRRORED"

    def _agree(self, first: str, second: str) -> bool:
        """Return whether two images have the same fault, or if turned apart the same handedness."""
        own, other = self.conditions[first], self.conditions[second]
        if second in self._linked(first) - self._lying_alike(first):
            return not own.are_reflections.isdisjoint(other.are_reflections)
        return not set(own.axes).isdisjoint(other.axes)

    def _may_differ(self, first: str, second: str) -> bool:
        return len({*self.conditions[first].axes, *self.conditions[second].axes}) > 1

    def is_excused(self, image: str, name: str) -> bool:
        """Return whether an acceptance covers this property of this image."""
        parent = self.conditions[image].parent
        own = {image, parent or image}
        if parent and self._is_accepted({image}, "source_mismatch", "labels_mirrored"):
            return True
        if name == "consistency":
            partners = {other for other, reference in self._pairs if reference in own}
            return self._is_accepted(own, "series_changes_side") or self._is_accepted(
                own | partners, "DO_FLIP"
            )
        if name == "laterality":
            # To accept a quarter turn says that it is a posture, and so where the head's left is.
            turned = set(filter(self._is_quarter_turned, self._lying_alike(image)))
            if self.conditions[image].is_rotated and self._is_accepted(turned, "axes_misoriented"):
                return True
            agreeing = {other for other in self._linked(image) if self._agree(image, other)}
            return self._is_accepted(agreeing, *_MIRRORED_CODES)
        codes = {
            "orientation": ("qform_sform",),
            "identity": (),
            "gradients": (),
        }
        return self._is_accepted(own, *codes[name])

    # Promise 1: what is reported is true

    def _untrue_reports(self) -> Iterator[str]:
        """Describe each verdict, ``pass`` and ``fail`` that the truth contradicts."""
        for image, reported in self.summary.images.items():
            check = "labels" if self._measured(image, "labels") else "flip"
            if reported.verdict != self._measured(image, check, "verdict"):
                yield f"the verdict of {image} is {reported.verdict}, unlike its stored result"
            for name, result in reported.properties.items():
                if result == "pass" and "mask" in image and not self._is_fitted(image):
                    yield f"the {name} of {image} passes, although nothing has measured the mask"
                is_tested = result in ("pass", "fail") and not self.is_excused(image, name)
                if is_tested and not getattr(self, f"_{name}_may_{result}")(image):
                    yield f"the {name} of {image} is {result}"

    def _consistency_may_pass(self, image: str) -> bool:
        """It agrees with its parent, a reference that is correct, and an independent image."""
        condition = self.conditions[image]
        if not any(axes[0] in "RL" for axes in condition.axes):
            # The flip check mirrors the header's x, so it is blind to a flip along another axis.
            return True
        if condition.changes_side:
            return False
        if condition.parent:
            parent = condition.parent
            is_confirmed = self._is_fitted(image) or self._consistency_may_pass(parent)
            return self._agree(image, parent) and is_confirmed
        reference = dict(self._pairs).get(image, image)
        is_blameless = self._agree(image, reference) or condition.axes == ("RAS",)
        return is_blameless and any(
            self._agree(image, other) and self.conditions[other].scan != condition.scan
            for other in self._linked(image)
        )

    def _consistency_may_fail(self, image: str) -> bool:
        """It differs from a linked image, and is not known to be the correct one of the two."""
        parent = self._parent_or_self(image)
        is_correct = self.conditions[image].axes == self.conditions[parent].axes == ("RAS",)
        if is_correct and self._has_known_laterality(image):
            # A DO_FLIP fails the image that was checked, whichever of the pair is mirrored.
            return self._measured(parent, "flip", "verdict") == "DO_FLIP"
        return any(self._may_differ(image, other) for other in self._linked(image))

    def _laterality_may_pass(self, image: str) -> bool:
        return "RAS" in self.conditions[image].axes

    def _laterality_may_fail(self, image: str) -> bool:
        """It is mirrored, or its swapped axes mirror the head, and DICOMs or a turn show that."""
        condition = self.conditions[image]
        is_shown = any(map(self._has_dicoms, self._linked(image)))
        is_shown |= any(map(self._is_quarter_turned, self._lying_alike(image)))
        return "LAS" in condition.axes or (is_shown and condition.are_reflections == {True})

    def _orientation_may_pass(self, image: str) -> bool:
        return self.conditions[image].geometry_fault != "orientation"

    def _orientation_may_fail(self, image: str) -> bool:
        """It or its parent is misoriented, or else a reference is, and no template shows that.

        A head on its side fails too, until a review tells it from a fault.
        """
        references = [
            self.records[other]["reference"]
            for other in self._linked(image)
            if self._measured(other, "flip", "reason_code") == "axes_misoriented"
        ]
        if any(map(self._is_quarter_turned, self._lying_alike(image))):
            return True
        own = (self.conditions[each] for each in (image, self._parent_or_self(image)))
        return any(each.geometry_fault == "orientation" for each in own) or any(
            self.conditions[reference].is_rotated
            and self._measured(reference, "orientation", "verdict") != "MISORIENTED"
            for reference in references
        )

    def _identity_may_pass(self, image: str) -> bool:
        return not self.conditions[image].is_misfiled

    def _identity_may_fail(self, image: str) -> bool:
        """It is misfiled, or nothing tells it from a copy, or from as many misfiled folders."""
        linked, scan = self._linked(image), self.conditions[self._parent_or_self(image)].scan
        misfiled = {other for other, its in self.conditions.items() if its.is_misfiled}
        has_copy = any(self.conditions[other].scan == scan for other in misfiled)
        rivals = {dirname(other) for other in misfiled if participant(other) == participant(image)}
        is_tied = len(rivals) >= len(set(map(dirname, linked)))
        return image in misfiled or is_tied or (has_copy and len(linked) == 1)

    def _gradients_may_pass(self, image: str) -> bool:
        return self.conditions[image].table_fits

    def _gradients_may_fail(self, image: str) -> bool:
        return not self.conditions[image].table_fits

    # Promise 2: decisive evidence is used

    def _unused_evidence(self) -> Iterator[str]:
        for image, reported in self.summary.images.items():
            for name, result in self._due_results(image):
                if reported.properties[name] != result:
                    yield f"the {name} of {image} is {reported.properties[name]}, not {result}"

    def _due_results(self, image: str) -> Iterator[tuple[str, str]]:
        """Yield each property that the evidence on an image decides, with its result."""
        condition, linked = self.conditions[image], self._lying_alike(image)
        codes = {finding["code"] for finding in self.records[image]["findings"]}
        codes.add(self._measured(image, "flip", "verdict"))
        for code in codes & _FAILED_BY.keys():
            # A flip counts against the image that is mirrored, once that is known.
            is_blameless = code in ("DO_FLIP", "labels_mirrored") and condition.axes == ("RAS",)
            if is_blameless and self._has_known_laterality(image):
                continue
            if not self._is_accepted({image}, code):
                yield _FAILED_BY[code], "fail"
        if condition.xforms_differ and not self._is_accepted({image}, "qform_sform"):
            yield "orientation", "fail"
        if self._measured(image, "gradients", "verdict") == "MATCH":
            yield "gradients", "pass"
        if condition.changes_side or not self._follows_parent(image):
            return
        is_turned = condition.is_rotated or any(map(self._is_quarter_turned, linked))
        is_unmeasured_mask = "mask" in image and condition.axes == ("RAS",)
        is_unmeasured_mask &= not self._is_fitted(image)
        if self._has_known_laterality(image) and not (is_turned or is_unmeasured_mask):
            yield "laterality", "pass" if condition.axes == ("RAS",) else "fail"
        templates = {self._measured(other, "orientation", "verdict") for other in linked}
        if "MISORIENTED" in templates and not self._is_accepted(linked, "axes_misoriented"):
            yield "orientation", "fail"

    def _follows_parent(self, image: str) -> bool:
        """Return whether an image has no parent, has its parent's fault, or was fitted to it."""
        if self._is_fitted(image):
            return not self._is_accepted({image}, "labels_mirrored", ever=True)
        own = self.conditions[image]
        parent = self.conditions[own.parent or image]
        flags = (flag.code for flag in self.summary.flags if flag.image == image)
        same_axes = (own.axes, own.qform_axes) == (parent.axes, parent.qform_axes)
        return same_axes and "source_mismatch" not in flags

    def _has_typical_anatomy(self, image: str) -> bool:
        """Return whether a linked T1w has a decided laterality that no acceptance disputes."""
        linked = self._linked(image, through_accepted_flips=False)
        sides = {self._measured(other, _LATERALITY, "side") for other in linked}
        is_disputed = self._is_accepted(linked, *_MIRRORED_CODES)
        return bool(sides & {"TYPICAL", "MIRRORED"}) and not is_disputed

    def _has_known_laterality(self, image: str) -> bool:
        """Return whether anatomy, or an answer that names a mirrored file, reaches an image."""
        linked = self._linked(image, through_accepted_flips=False)
        is_named = any(
            each.image in linked and each.answer in ("image", "reference")
            for each in self.decisions
        )
        is_disputed = self._is_accepted(linked, *_MIRRORED_CODES)
        # The DICOMs outrank every review, except one of their own flag.
        has_dicoms = any(
            self._has_dicoms(other) and not self._is_accepted({other}, "dicom_")
            for other in linked & self._lying_alike(image)
        )
        return has_dicoms or self._has_typical_anatomy(image) or (is_named and not is_disputed)

    def _has_dicoms(self, image: str) -> bool:
        return self._measured(image, "dicom", "result", "verdict") in ("MATCH", "MISMATCH")

    def _wrong_statuses(self) -> Iterator[str]:
        for image, reported in self.summary.images.items():
            results = reported.properties
            is_confirmed = "pass" in (results["consistency"], results["laterality"])
            if "fail" in results.values() and reported.status != "flagged":
                yield f"{image} fails, and is {reported.status}"
            if reported.status == "verified" and not is_confirmed:
                yield f"nothing confirms {image}, and it is verified"
            if reported.verdict == "ERROR":
                yield f"a check of {image} crashed"

    # Promise 3: what is released

    def _wrongly_released(self) -> Iterator[str]:
        for image, reported in self.summary.images.items():
            if reported.status == "flagged":
                yield f"{image} is flagged, and was released"
            if reported.status == "unverified" and not self._is_reviewed(image):
                yield f"{image} is unverified, and was released without a review"
            for fault in self.conditions[image].faults:
                result = reported.properties[fault]
                if result != "unknown" and not self.is_excused(image, fault):
                    yield f"the {fault} of {image} is {result}, and was released"

    def _is_reviewed(self, image: str) -> bool:
        """Return whether a flag is accepted on it, a linked image, or one checked against those."""
        linked = self._linked(image) | {image}
        partners = {other for other, its in self.records.items() if its["reference"] in linked}
        codes = ("INCONCLUSIVE", "NOT_CHECKED", "laterality_doubtful", "gradients_unchecked")
        return self._is_accepted(linked | partners, *codes)

    def broken_promises(self) -> Iterator[str]:
        """Describe each way in which the run's results break a promise."""
        yield from self._untrue_reports()
        yield from self._unused_evidence()
        yield from self._wrong_statuses()
        if self.summary.verified:
            yield from self._wrongly_released()

    def tally(self) -> Iterator[str]:
        """Yield a label for each result that was tested, and each fault that was released."""
        for image, reported in self.summary.images.items():
            for name, result in reported.properties.items():
                if result in ("pass", "fail") and not self.is_excused(image, name):
                    yield f"{name}: {result}"
            if self._has_dicoms(image):
                yield f"dicom: {self._measured(image, 'dicom', 'result', 'verdict')}"
            for fault in self.conditions[image].faults if self.summary.verified else ():
                is_unknown = reported.properties[fault] == "unknown"
                yield f"faults released: {'unknown' if is_unknown else 'accepted'}"
        if self.summary.verified:
            yield "releases passed"

    # Promises 5 and 6: what is repaired

    def broken_by_repair(self, after: dict[str, Condition]) -> Iterator[str]:
        """Describe each promise that a repair from this run has broken, by leaving `after`."""
        for image, name in self.must_be_repaired:
            if after[image].geometry_fault or (name == "gradients" and after[image].faults):
                yield f"the {name} of {image} has decisive evidence, and was not repaired"
        for image, before in self.conditions.items():
            is_mirrored = after[image].axes != before.axes and not before.is_rotated
            raised = [flag.code for flag in self.summary.flags if flag.image == image]
            flips = {"DO_FLIP", *_MIRRORED_CODES}.intersection(raised)
            if is_mirrored and self._is_accepted({image}, *flips, ever=True):
                yield f"the flip of {image} was accepted, and was repaired"
            alike = self._lying_alike(image)
            is_answered = any(self._answer(other, "axes_misoriented") for other in alike)
            is_answered |= any(map(self._has_dicoms, alike))
            is_rotated_back = before.is_rotated and not after[image].is_rotated
            may_be_posture = any(map(self._is_quarter_turned, alike)) and not before.xforms_differ
            if is_rotated_back and may_be_posture and not is_answered:
                yield f"the quarter turn of {image} was repaired without an answer"
            if after[image] != before and self._is_blocked(image):
                yield f"{image} was repaired, which hides another error"
            left = (other for other in self._acquisition_of(image) if after[other].axes != ("RAS",))
            if after[image].axes != before.axes and any(left):
                yield f"{image} was repaired without the rest of its acquisition"

    def _is_blocked(self, image: str) -> bool:
        return any(
            flag.image == image and flag.category == "error" and not flag.accepted
            for flag in self.summary.flags
            if flag.code in ("wrong_person", "copied_image", "series_changes_side")
        )

    @cached_property
    def must_be_repaired(self) -> list[tuple[str, str]]:
        """The image and property of each fault that has decisive evidence, and no obstacle."""
        return [
            (image, fault)
            for image, condition in self.conditions.items()
            for fault in sorted(condition.faults - {"identity"})
            if self._is_repairable(image) and (fault != "gradients" or self._has_known_table(image))
        ]

    def _acquisition_of(self, image: str) -> list[str]:
        acquisition = self.conditions[image].acquisition
        return [other for other, its in self.conditions.items() if its.acquisition == acquisition]

    def _is_repairable(self, image: str) -> bool:
        """An acquisition is repaired whole, so each of its files needs decisive evidence."""
        images = self._acquisition_of(image)
        tables = {self.conditions[each].table_axes for each in images}
        return len(tables) == 1 and all(
            self._has_known_axes(each)
            and self._follows_parent(each)
            and not self.conditions[each].changes_side
            and not self._is_blocked(each)
            and not self._is_accepted(self._linked(each) | {each}, *_PROTECTING, ever=True)
            for each in images
        )

    def _has_known_axes(self, image: str) -> bool:
        condition = self.conditions[image]
        if condition.xforms_differ:
            if self._answer(image, "qform_sform"):
                return True
            xforms = condition.axes[0], condition.qform_axes
            return self._has_typical_anatomy(image) and (
                xforms[0] == "RAS" or xforms == ("LAS", "RAS")
            )
        if not condition.is_rotated:
            if any(map(self._is_quarter_turned, self._lying_alike(image))):
                return False
            return self._has_known_laterality(image)
        if any(self.conditions[other].xforms_differ for other in self._linked(image)):
            return False
        linked = self._lying_alike(image)
        return any(
            self._answer(other, "axes_misoriented") or self._is_decided_after_rotation(other)
            for other in linked
        )

    def _is_decided_after_rotation(self, image: str) -> bool:
        """Return whether a template gives its rotation, and a laterality then its handedness."""
        if self._measured(image, "orientation", "verdict") != "MISORIENTED":
            return False
        if self._is_quarter_turned(image):
            return False
        if self._measured(image, "orientation", "laterality", "side") in ("TYPICAL", "MIRRORED"):
            return True
        reference = self.records[image]["reference"]
        is_same_head = self._measured(image, "flip", "reason_code") == "axes_misoriented"
        return is_same_head and self._has_typical_anatomy(reference)

    def _has_known_table(self, image: str) -> bool:
        checked = self._parent_or_self(image)
        # A table whose name has no entity applies to the participant's other series too.
        if image.split("/")[-1].count("_") == 1 and any(
            participant(other) == participant(image)
            and its.table_axes not in (None, self.conditions[image].table_axes)
            for other, its in self.conditions.items()
        ):
            return False
        is_answered = self._answer(checked, "bvec_flipped") == "bvec"
        is_mismatch = self._measured(checked, "gradients", "verdict") == "MISMATCH"
        return is_mismatch and (is_answered or self._has_typical_anatomy(image))
