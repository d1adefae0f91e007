"""The five properties of each image, each of which passes or fails only on evidence.

A property that nothing has checked is ``unknown``. A flag that a review accepts no longer fails its
property, which then rests on the remaining evidence.
"""

from dataclasses import replace
from typing import NamedTuple

from bids_flipqc.bids import names, suffixes
from bids_flipqc.catalogue import Code, Property, Verdict, look_up
from bids_flipqc.checks import registry
from bids_flipqc.checks.participant import ParticipantResults, Solution, count_folders
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.claims import Basis
from bids_flipqc.evidence.conclusions import Conclusion, LinkedImages, Support
from bids_flipqc.evidence.outcomes import Outcome
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.gate.flags import Flag, FlagIndex, explain_failure


class Properties(NamedTuple):
    """The outcomes for one image. `QUESTIONS` says what each property asks."""

    consistency: Outcome
    laterality: Outcome
    orientation: Outcome
    identity: Outcome
    gradients: Outcome

    def results(self) -> dict[str, str]:
        """Return the result of each property, by its name."""
        return {name: each.result for name, each in zip(self._fields, self, strict=True)}


QUESTIONS = {
    "consistency": "Does it agree, left to right, with the participant's other images?",
    "laterality": "Is its left really left, by its own asymmetry or through a linked image?",
    "orientation": "Are its other axes right, and do the qform and sform agree?",
    "identity": "Is it this participant's?",
    "gradients": "Do its bvec and bval fit the data?",
}


def _unknown(reason_code: str, text: str) -> Outcome:
    return Outcome("unknown", explain(reason_code, text))


_NOT_DIFFUSION = Outcome("n/a", explain("not_diffusion", "It is not a diffusion series."))
_NO_SIDES = Outcome("n/a", explain("no_sides", "It is a spectrum or a single slice."))
_OWN_IMAGES = Outcome(
    "pass", explain("matches_own_images", "It matches the participant's other images.")
)
_NO_RESULT = _unknown("no_result", "It has no current result.")
_NO_PARENT = _unknown("no_source", "It has no magnitude or parent image on its voxel grid.")
_NOT_MEASURED = _unknown("not_measured", "Nothing shows that it fits the image it was made from.")
_NO_LATERALITY = _unknown(
    "no_laterality", "Neither it nor a linked image has a decided laterality."
)
_NO_ORIENTATION = _unknown("no_orientation", "Neither it nor a linked image matches a template.")
_AXES_ACCEPTED = _unknown(
    "misorientation_accepted", "Its misoriented axes were accepted in review."
)
_NOTHING_TO_MATCH = _unknown(
    "nothing_to_match", "No independent image of the participant matches it."
)
_CONTESTED = _unknown("contested", "Other images of the participant may show another person.")


class PropertyRules:
    """Reads the properties of one participant's images from the solution and the flags.

    Images that agree with each other, but are not linked to the participant's best reference, may
    all be another person's.

    Attributes
    ----------
    best_image : str or None
        An image that is linked to the best reference. None if no image can be registered.
    uncompared : list of str
        An image of each other linked group that was never compared with that one.
    """

    def __init__(
        self, participant: ParticipantResults, solution: Solution, flags: FlagIndex
    ) -> None:
        self._participant, self._solution, self._flags = participant, solution, flags
        best_group, *others = participant.linked_groups or [[]]
        self._best_group = {record.image for record in best_group}
        self.best_image = best_group[0].image if best_group else None
        self.uncompared = [
            record.image for group in others for record in group if not record.was_compared
        ]
        self._own_identity = self._identity_of(best_group, others)
        self._judges = {check.judges: check for check in registry.CHECKS if check.judges}

        # The images with which an independent image agrees, and those to blame for a flip.
        self._confirmed: set[str] = set()
        self._blamed: dict[str, Explanation] = {}
        self._doubtful: dict[str, Outcome] = {}
        for group in solution.linked:
            for agreeing in group.by_handedness if group.consistent else ():
                if participant.count_independent(agreeing) > 1:
                    self._confirmed.update(agreeing)
            if group.has_flip:
                self._blamed |= self._blame(group)
            self._doubtful |= self._find_doubtful(group)

    def properties_of(self, image: str) -> Properties:
        """Return the properties of one image, which need not have a result."""
        record = self._participant.records.get(image)
        if record is None:
            gradients = _NO_RESULT if names.suffix_of(image) == "dwi" else _NOT_DIFFUSION
            return Properties(_NO_RESULT, _NO_RESULT, _NO_RESULT, _NO_RESULT, gradients)
        if record.exempt or suffixes.exemption_reason(image):
            properties = self._follow_parent(record)
        else:
            why_unlinked, conclusion = self._why_unlinked(record), self._solution.conclusions[image]
            properties = Properties(
                self._consistency(record, why_unlinked),
                _laterality(conclusion) or self._doubtful.get(image, _NO_LATERALITY),
                _orientation(conclusion),
                self._identity(record, why_unlinked),
                self._judged_by_check(record, Property.GRADIENTS),
            )
        for flag in reversed(self.flags_against(image)):
            if (
                flag.concerns
                and flag.fails(("flip", "error"))
                and not flag.fails(("inconclusive",))
            ):
                earlier = getattr(properties, flag.concerns)
                failed = Outcome("fail", flag.explanation, basis=earlier.basis)
                properties = properties._replace(**{flag.concerns.value: failed})
        return properties

    def flags_against(self, image: str) -> list[Flag]:
        """Return an image's flags, except a flip for which its reference is to blame."""
        return [
            flag
            for flag in self._flags.on(image)
            if not self._solution.is_mirrored(flag.mirrored_relative_to or "")
            or self._solution.is_mirrored(image) is not False
        ]

    def _follow_parent(self, record: Record) -> Properties:
        """Give a dependent image the results of the image that it was made from.

        Only the files of one scan pass together. Anything may have been done to a mask or a colour
        map since, so it shares its parent's failures alone, unless it was shown to fit.
        """
        parent = self._participant.parent_of(record)
        own_gradients = self._judged_by_check(record, Property.GRADIENTS)
        if parent is None or self._flags.open(record.image, Code.SOURCE_MISMATCH):
            is_flat = record.acquisition is not None and min(record.acquisition.matrix) == 1
            is_spectrum = record.kind in suffixes.SPECTRUM_SUFFIXES
            outcome = _NO_SIDES if is_flat or is_spectrum else _NO_PARENT
            outcome = Outcome("unknown", record.labels.why) if record.labels else outcome
            properties = Properties(outcome, outcome, outcome, outcome, own_gradients)
        else:
            template = "It follows {source:name}. {text}"
            unmeasured = Outcome("unknown", record.labels.why) if record.labels else _NOT_MEASURED
            shares_all = suffixes.is_part_of_scan(record.image) or record.fitted_labels
            properties = Properties._make(
                replace(
                    each,
                    explanation=each.explanation.within(template, source=parent.image),
                    needs_review=False,
                )
                if each.result == "fail" or shares_all
                else unmeasured
                for each in self.properties_of(parent.image)
            )
        conclusion = self._solution.conclusions[record.image]
        if parent and (fitted := record.fitted_labels):
            if fitted.verdict == Verdict.DO_FLIP:
                properties = properties._replace(
                    consistency=Outcome("unknown", fitted.why, basis=fitted.basis),
                    laterality=_laterality(conclusion) or _NO_LATERALITY,
                )
            elif properties.consistency.result != "fail":
                fits = Outcome("pass", fitted.why, basis=fitted.basis)
                properties = properties._replace(consistency=fits)
        support = conclusion.laterality
        if support and support.mirrored and support.claim.basis is Basis.REVIEW:
            properties = properties._replace(laterality=_decided_laterality(support))
        own_bases = {
            each.claim.basis for each in conclusion.supports if each.claim.image == record.image
        }
        if Basis.DICOM in own_bases:
            laterality = _laterality(conclusion) or _NO_LATERALITY
            properties = properties._replace(
                laterality=laterality, orientation=_orientation(conclusion)
            )
        # Only a copy of the parent's table is checked with it.
        has_copy = parent and record.gradient_file_checksums == parent.gradient_file_checksums
        is_checked = has_copy and record.kind == "dwi"
        return properties if is_checked else properties._replace(gradients=own_gradients)

    def _judged_by_check(self, record: Record, name: Property) -> Outcome:
        if question := self._flags.open_question(record.image, name):
            return Outcome("unknown", question.explanation, needs_review=True)
        return self._judges[name].judge(record)

    def _find_doubtful(self, group: LinkedImages) -> dict[str, Outcome]:
        """Extend an open question about one image's laterality to the images linked to it."""
        for image in group.opposite:
            if question := self._flags.open_question(image, Property.LATERALITY):
                why = question.explanation
                linked = why.within("It is linked to {other:name}. {text}", other=image)
                return {
                    each: Outcome("unknown", why if each == image else linked, needs_review=True)
                    for each in group.opposite
                }
        return {}

    # Consistency

    def _blame(self, group: LinkedImages) -> dict[str, Explanation]:
        """Blame a flip on the suspects, or else on the images that differ from the reference."""
        suspects = self._solution.suspects
        if blamed := [suspects[image] for image in group.opposite if image in suspects]:
            template = "It is taken to be mirrored: {text}."
            return {each.image: each.why.within(template) for each in blamed}

        records = self._participant.records
        root = min(group.opposite, key=lambda image: records[image].is_decided)
        opposed = group.mirrored_relative_to(root) if group.consistent else list(group.opposite)
        why = explain("opposed_to_root", "It is mirrored relative to {root:name}.", root=root)
        found = dict.fromkeys(opposed, why)
        if root not in self._confirmed and self._solution.is_mirrored(root) is None:
            why = explain(
                "flip_without_suspect", "Either it or what was checked against it is mirrored."
            )
            found |= dict.fromkeys(group.agreeing_with(root), why)
        return found

    def _consistency(self, record: Record, why_unlinked: Explanation | None) -> Outcome:
        if record.image in self._blamed:
            return Outcome("fail", self._blamed[record.image])
        if why_unlinked:
            return Outcome("unknown", why_unlinked)

        image, partners = record.image, self._participant.checked_against(record.image)
        n_agreeing = sum(partner.verdict == Verdict.NO_FLIP for partner in partners)
        if image in self._confirmed and record.verdict == Verdict.NO_FLIP:
            template = "Left and right agree with {reference:name}."
            why = explain("agrees_with_reference", template, reference=record.reference)
        elif image in self._confirmed and n_agreeing:
            verb = "agrees" if n_agreeing == 1 else "agree"
            template = "{n_agreeing:count image} " + verb + " with it."
            why = explain("partners_agree", template, n_agreeing=n_agreeing)
        elif image in self._confirmed:
            why = explain("linked_images_agree", "It agrees with images that are linked to it.")
        elif self._flags.accepted(image, Verdict.DO_FLIP):
            template = "Its flip against {reference:name} was accepted in review."
            why = explain("flip_accepted", template, reference=record.reference)
        elif any(self._flags.accepted(each.image, Verdict.DO_FLIP) for each in partners):
            why = explain("partner_flip_accepted", "A flip against it was accepted in review.")
        elif record.verdict == Verdict.DO_FLIP and not n_agreeing:
            text = "Its reference is mirrored, and no other image agrees with it."
            return _unknown("reference_mirrored", text)
        elif n_agreeing or record.is_decided:
            return _unknown(
                "no_independent_partner",
                "It agrees only with its copies, or with maps of the same series, which are no "
                "evidence.",
            )
        elif partners:
            text = "No image that was checked against it has a verdict that confirms it."
            return _unknown("no_partner_agrees", text)
        else:
            text = (
                "It has no partner: no other image of this participant could be checked against it."
            )
            why = explain("no_partner", text)
            others = self._participant.records.values()
            if broken := [each.image for each in others if each.is_broken and each is not record]:
                why = why.extend(" {broken:name} is too damaged.", broken=broken[0])
            return Outcome("n/a", why)
        return Outcome("pass", why)

    def _why_unlinked(self, record: Record) -> Explanation | None:
        """Say why an image is not known to belong with the best reference, if it is not."""
        is_in_best_group = record.image in self._best_group
        if record.failure:
            return explain_failure(record.failure)
        if record.left_out:
            return explain(
                "suffix_not_checked",
                "It was never compared: the release that made its result did not check images "
                "with this suffix.",
            )
        if record.verdict == Verdict.INCONCLUSIVE:
            return record.why_verdict
        if not record.can_link:
            return explain(
                "not_registrable",
                "It is too poor to register, or its header does not say which side is left.",
            )
        if self.uncompared:
            return explain(
                "groups_not_compared",
                "Neither it nor an image that it agrees with was compared with {other}.",
                other=self.uncompared[0] if is_in_best_group else self.best_image,
            )
        if not is_in_best_group:
            template = "No decided verdict links it to {other}."
            return explain("not_linked", template, other=self.best_image)
        if record.is_decided and record.reference not in self._participant.records:
            template = "Its reference, {reference}, has no current result."
            return explain("reference_not_current", template, reference=record.reference)
        return None

    # Identity

    def _identity_of(self, best_group: list[Record], others: list[list[Record]]) -> Outcome:
        """Judge whether the best reference's group is this participant's, given the others."""
        mismatched = self._participant.in_mismatched_pair
        for group in others:
            is_other_person = any(each.image in mismatched for each in group)
            if is_other_person and count_folders(group) >= count_folders(best_group):
                return _CONTESTED
        n_independent = self._participant.count_independent(each.image for each in best_group)
        return _OWN_IMAGES if n_independent > 1 else _NOTHING_TO_MATCH

    def _identity(self, record: Record, why_unlinked: Explanation | None) -> Outcome:
        if why_unlinked:
            return Outcome("unknown", why_unlinked, needs_review=True)
        for flag in self._flags.on(record.image):
            is_overruled_error = flag.code == Code.COPIED_IMAGE and flag.category == "error"
            if is_overruled_error or flag.code in (Code.WRONG_PERSON, Code.SAME_PERSON):
                return Outcome("unknown", flag.explanation)
        return self._own_identity


def _concerns(support: Support, name: Property) -> bool:
    """Return whether a claim comes with a flag that concerns a property."""
    return look_up(support.claim.code or "").handling.concerns is name


def _decided_laterality(support: Support) -> Outcome:
    basis = support.claim.basis
    if support.mirrored:
        return Outcome("fail", support.why.within("It is mirrored: {text}."), basis=basis)
    return Outcome(
        "pass", support.why.within("Its left and right are correct: {text}."), basis=basis
    )


def _laterality(conclusion: Conclusion) -> Outcome | None:
    if support := conclusion.laterality:
        return _decided_laterality(support)
    # Evidence against an image counts even when other evidence contradicts it.
    for each in conclusion.supports:
        if each.mirrored and not each.claim.accepted and _concerns(each, Property.LATERALITY):
            return Outcome(
                "fail", each.why.within("It looks mirrored: {text}."), basis=each.claim.basis
            )
    return None


def _orientation(conclusion: Conclusion) -> Outcome:
    """Evidence against counts first, even if it was set aside, and then an acceptance."""
    supports = [each for each in conclusion.supports if each.implied]
    for each in supports:
        if each.claim.decisive and each.implied <= axes.MISORIENTED:
            return Outcome("fail", each.why.within("It is misoriented: {text}."))
    upright = [each for each in supports if each.claim.decisive and each.implied <= axes.UPRIGHT]
    if any(each.claim.accepted and _concerns(each, Property.ORIENTATION) for each in upright):
        return _AXES_ACCEPTED
    for each in upright:
        # A laterality score presumes that the other axes are right, so it is no evidence for them.
        if each.claim.basis is not Basis.ANATOMY and not each.claim.accepted:
            return Outcome("pass", each.why.within("Its orientation is confirmed: {text}."))
    for each in supports:
        if not each.claim.decisive and each.claim.basis is Basis.TEMPLATE:
            return Outcome("unknown", each.claim.why)
    return _NO_ORIENTATION
