"""The mean laterality score of a dataset and of each scanner."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from bids_flipqc.catalogue import Code
from bids_flipqc.checks.laterality.population import ADVICE_REASONS
from bids_flipqc.checks.laterality.result import GroupMean, pool_scores
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import Explanation, Finding, ImageFinding, explain, make_finding

# Floors on the between-subject SD of the two laterality scores. People differ by at least this
# much, even when the few in a dataset happen not to.
_MIN_TEMPLATE_SCORE_SD = 0.02
_MIN_LATERALITY_SCORE_SD = 0.25


def pooled_laterality(
    records: Sequence[Record], people: Mapping[str, str], template_given: bool = False
) -> tuple[dict[str | None, GroupMean], list[ImageFinding]]:
    """Test whether the T1w images of the dataset, or of one scanner, are mirrored as a group.

    This finds a conversion that mirrored every image, which no flip check between two images can.
    Each of `people` counts once. The scores are those against ``--template`` if it is given, and
    otherwise the bundled model's; if there is none of that kind, the other kind is pooled.
    Return the means, with the dataset's under None, and the findings.
    """
    scores: dict[str | None, list[tuple[str, float]]] = defaultdict(list)
    for use_template in (template_given, not template_given):
        for record in records:
            template_score = record.template_score.score if record.template_score else None
            score = template_score if use_template else validated_score(record)
            if score is None:
                continue
            person = people.get(record.participant_id) or record.person or record.participant_id
            for group in {None, record.scanner}:
                scores[group].append((person, score))
        if scores:
            break
    else:
        skipped = make_finding(Code.LATERALITY_SKIPPED, _why_no_scores(records))
        return {}, [ImageFinding(None, skipped)]

    min_sd = _MIN_TEMPLATE_SCORE_SD if use_template else _MIN_LATERALITY_SCORE_SD
    scanners = sorted(scores, key=lambda scanner: scanner or "")
    means = {scanner: pool_scores(scores[scanner], min_sd) for scanner in scanners}
    if means[None].mirrored:
        # A finding on the whole dataset covers each of its scanners.
        mirrored: list[str | None] = [None]
    else:
        mirrored = [scanner for scanner in scanners if means[scanner].mirrored]
    findings = [
        ImageFinding(
            None,
            _mirrored_group(scanner, means[scanner], use_template),
            variant=scanner,
            related=tuple(
                r.image for r in records if r.laterality and scanner in (None, r.scanner)
            ),
        )
        for scanner in mirrored
    ]
    return means, findings


def validated_score(record: Record) -> float | None:
    """Return a T1w's laterality score, unless the model does not apply and it is only advice."""
    if record.laterality is None or record.laterality.reason_code in ADVICE_REASONS:
        return None
    return record.laterality.score


def _mirrored_group(scanner: str | None, mean: GroupMean, use_template: bool) -> Finding:
    source = "from the scanner {scanner}" if scanner else "of this dataset"
    why = explain(
        "negative_mean_score",
        "The T1w images " + source + " look mirrored: the mean laterality score of {n_people} "
        "people against the {compared_with} is negative (mean {mean:.3f}, 95% interval {low:.3f} "
        "to {high:.3f}). Images that agree with them are then mirrored too.",
        scanner=scanner,
        n_people=mean.people,
        compared_with="template" if use_template else "typical brain",
        mean=mean.mean,
        low=mean.low,
        high=mean.high,
    )
    return make_finding(Code.DATASET_MIRRORED, why)


def _why_no_scores(records: Sequence[Record]) -> Explanation:
    if any(record.template_score for record in records):
        why = explain("no_t1w_fits_template", "No T1w could be registered to the template.")
    elif any(record.laterality for record in records):
        why = explain(
            "no_t1w_fits_model",
            "No T1w has a usable laterality score; each one's result says why. For children or "
            "animals, run the participant level with --template T1W.",
        )
    else:
        why = explain("no_t1w", "It needs results for T1w images.")
    return why.within("The check for a dataset whose images are all mirrored was skipped. {text}")
