"""The mean laterality score of a dataset and of each scanner."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from bids_flipqc.catalogue import Code
from bids_flipqc.checks.laterality.population import ADVICE_REASONS, CHILD_REASONS
from bids_flipqc.checks.laterality.result import GroupMean, pool_scores
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import Explanation, ImageFinding, explain, make_finding

# Floors on the between-subject SD of the two laterality scores. People differ by at least this
# much, even when the few in a dataset happen not to.
_MIN_TEMPLATE_SCORE_SD = 0.02
_MIN_LATERALITY_SCORE_SD = 0.25


@dataclass(frozen=True)
class PooledScores:
    """The mean scores of the dataset, under None, and of each scanner, and what they show."""

    means: dict[str | None, GroupMean]
    of_children: dict[str | None, GroupMean]
    findings: list[ImageFinding]


def pooled_laterality(
    records: Sequence[Record], people: Mapping[str, str], template_given: bool = False
) -> PooledScores:
    """Test whether the T1w images of the dataset, or of one scanner, are mirrored as a group.

    This finds a conversion that mirrored every image, which no flip check between two images can.
    Each of `people` counts once. The scores are those against ``--template`` if it is given, and
    otherwise the bundled model's; if there is none of that kind, the other kind is pooled. The
    model's scores of children are pooled apart, so that neither group can hide the other.
    """
    of_children = _pool(records, people, child_score, _MIN_LATERALITY_SCORE_SD)
    findings = _mirrored_groups(records, of_children, "typical adult brain", children=True)
    by_model = validated_score, _MIN_LATERALITY_SCORE_SD, "typical brain"
    by_template = _template_score, _MIN_TEMPLATE_SCORE_SD, "template"
    kinds = (by_template, by_model) if template_given else (by_model, by_template)
    for score_of, min_sd, compared_with in kinds:
        if means := _pool(records, people, score_of, min_sd):
            findings += _mirrored_groups(records, means, compared_with)
            return PooledScores(means, of_children, findings)
    findings.append(
        ImageFinding(None, make_finding(Code.LATERALITY_SKIPPED, _why_no_scores(records)))
    )
    return PooledScores({}, of_children, findings)


def validated_score(record: Record) -> float | None:
    """Return a T1w's laterality score, unless the model does not apply and it is only advice."""
    if record.laterality is None or record.laterality.reason_code in ADVICE_REASONS:
        return None
    return record.laterality.score


def child_score(record: Record) -> float | None:
    """Return a T1w's laterality score if it is that of a human who may be a child."""
    result = record.laterality
    return result.score if result and result.reason_code in CHILD_REASONS else None


def _template_score(record: Record) -> float | None:
    return record.template_score.score if record.template_score else None


def _pool(
    records: Sequence[Record],
    people: Mapping[str, str],
    score_of: Callable[[Record], float | None],
    min_sd: float,
) -> dict[str | None, GroupMean]:
    scores: dict[str | None, list[tuple[str, float]]] = defaultdict(list)
    for record in records:
        if (score := score_of(record)) is not None:
            person = people.get(record.participant_id) or record.person or record.participant_id
            for group in {None, record.scanner}:
                scores[group].append((person, score))
    scanners = sorted(scores, key=lambda scanner: scanner or "")
    return {scanner: pool_scores(scores[scanner], min_sd) for scanner in scanners}


def _mirrored_groups(
    records: Sequence[Record],
    means: Mapping[str | None, GroupMean],
    compared_with: str,
    children: bool = False,
) -> list[ImageFinding]:
    """Report each mean that is significantly negative. The dataset's covers all its scanners."""
    mirrored = [scanner for scanner, mean in means.items() if mean.mirrored]
    findings = []
    for scanner in [None] if None in mirrored else mirrored:
        subject = "The children's T1w images " if children else "The T1w images "
        subject += "from the scanner {scanner}" if scanner else "of this dataset"
        why = explain(
            "negative_mean_score",
            subject + " look mirrored: the mean laterality score of {n_people} people against the "
            "{compared_with} is negative (mean {mean:.3f}, 95% interval {low:.3f} to {high:.3f}). "
            "Images that agree with them are then mirrored too.",
            scanner=scanner,
            children=children,
            n_people=means[scanner].people,
            compared_with=compared_with,
            mean=means[scanner].mean,
            low=means[scanner].low,
            high=means[scanner].high,
        )
        variant = " ".join(filter(None, ["children", scanner])) if children else scanner
        related = tuple(r.image for r in records if r.laterality and scanner in (None, r.scanner))
        finding = make_finding(Code.DATASET_MIRRORED, why)
        # A review of the bare code is meant for the adults' flag.
        findings.append(ImageFinding(None, finding, variant, exact=children, related=related))
    return findings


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
