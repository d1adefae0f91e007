"""The tests for damage that need only one file and its sidecars.

A dataset's images have them before any other check, and so do those of `flipqc pair` and
`flipqc bold`. To add a test, list it in `INSPECTIONS`, and declare in `catalogue.CONSEQUENCES`
which other findings its fault would cause.
"""

from collections.abc import Callable, Iterable

from bids_flipqc.checks.content.faults import find_content_faults
from bids_flipqc.checks.conversion.faults import find_conversion_faults
from bids_flipqc.checks.images import ImageFile
from bids_flipqc.findings import Finding, stops_checks

INSPECTIONS: tuple[Callable[[ImageFile], Iterable[Finding | None]], ...] = (
    find_content_faults,
    find_conversion_faults,
)


def find_damage(file: ImageFile) -> tuple[Finding, ...]:
    """Run the inspections, up to a fault that stops all checks. That one then comes first."""
    found: list[Finding] = []
    for inspect in INSPECTIONS:
        for finding in filter(None, inspect(file)):
            if stops_checks(finding):
                return (finding, *found)
            found.append(finding)
    return tuple(found)
