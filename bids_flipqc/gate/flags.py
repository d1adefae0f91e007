"""From verdicts and findings to flags, each with the review that holds for it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from bids_flipqc import catalogue
from bids_flipqc.dataset.reviews import Review, Reviews
from bids_flipqc.findings import Finding
from bids_flipqc.gate import wording
from bids_flipqc.gate.model import Check, Flag, Located

_CATEGORIES = {"DO_FLIP": "flip", "INCONCLUSIVE": "inconclusive", "ERROR": "error"}


class Flagger:
    """`checksums` are those of the images whose results are current."""

    def __init__(self, reviews: Reviews, checksums: dict[str, str | None]) -> None:
        self._reviews, self._checksums = reviews, checksums

    def flag(
        self,
        image: str | None,
        code: str,
        categories: tuple[str, ...],
        message: str,
        advice: str,
        review_codes: tuple[str, ...] = (),
    ) -> Flag:
        """A review may name any of `review_codes`, the first for choice; by default the code."""
        codes, checksum = review_codes or (code,), self._checksums.get(image or "")
        review: Review | None = None
        if "incomplete" not in categories:
            rows = [row for each in codes for row in self._reviews.of(image, each, checksum)]
            review = max(rows, key=lambda row: row.decision == "reject", default=None)
        return Flag(image, code, categories, message, advice, codes[0], checksum, review)

    def of_checks(self, checks: Iterable[Check]) -> Iterator[Flag]:
        for check in (check for check in checks if check.result.verdict in _CATEGORIES):
            image, verdict, cause = check.record.image, check.result.verdict, check.record.failure
            if verdict == "ERROR" and cause:
                # The verdict and the finding that is its cause are one flag, under either code.
                message = f"{cause.message.removeprefix(f'{image}: ')} ({cause.code})"
                advice, codes = wording.advice(cause.code), (cause.code, verdict)
                yield self.flag(
                    image, verdict, _categories(cause), wording.sentence(message), advice, codes
                )
            else:
                message = wording.verdict_sentence(check.result, check.record.reference)
                advice = wording.advice(verdict, check.suspect)
                yield self.flag(image, verdict, (_CATEGORIES[verdict],), message, advice)

    def of_findings(self, findings: Iterable[Located]) -> Iterator[Flag]:
        notable = [each for each in findings if each.finding.severity != "info"]
        variants = defaultdict(set)
        for each in notable:
            variants[each.image, each.finding.code].add(_variant(each))
        for each in notable:
            code, message, variant = each.finding.code, each.finding.message, _variant(each)
            codes, advice = [code], wording.advice(code)
            if variant and not catalogue.is_gap(code):
                # The bare code will do only where it cannot mean another flag.
                alone = len(variants[each.image, code]) == 1 and not each.exact
                codes = [f"{code}:{variant}", *codes * alone]
                advice += f" Its code in the reviews is {codes[0]}." * (not alone)
            yield self.flag(
                each.image, code, _categories(each.finding), message, advice, tuple(codes)
            )


def _categories(finding: Finding) -> tuple[str, ...]:
    return catalogue.categories(finding.code, finding.severity)


def _variant(each: Located) -> str | None:
    unusual = not catalogue.is_usual(each.finding.code, each.finding.severity)
    return each.variant or (each.finding.severity if unusual else None)
