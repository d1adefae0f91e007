"""What the terminal says at the end of the group level: the counts, and what to run next."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from bids_flipqc.bids import names
from bids_flipqc.catalogue import Repair
from bids_flipqc.evidence.outcomes import RESULTS
from bids_flipqc.gate.flags import RELEASE, STRICT
from bids_flipqc.report.summary import Answer, FlagGroup

_MAX_FLAG_GROUPS = 6


def closing_lines(
    answer: Answer, bids_dir: Path, out_dir: Path, options: list[str]
) -> Iterator[str]:
    """Yield a table of the counts, the answer, the page to open and the next command.

    That command repeats the folders as the user typed them, and the words in `options`.
    """
    yield from answer_lines(answer)
    groups = [group for group in answer.tally.flag_groups if group.n_open]
    yield f"Open {out_dir.absolute() / names.GROUP_PAGE}"
    purpose, command = _next_step(groups, answer.fit, str(bids_dir), str(out_dir), options)
    if answer.tally.unused_reviews:
        purpose = "count your earlier reviews"
        command = _rerun(str(bids_dir), str(out_dir), options)
        command += ["--reviews", str(out_dir / names.LAST_REVIEWS)]
    yield f"Next, {purpose}:"
    yield f"  {shlex.join(command)}"


def answer_lines(answer: Answer) -> Iterator[str]:
    """Yield a table of the counts, and the answer."""
    yield ""
    yield "images".ljust(14) + "".join(result.rjust(9) for result in RESULTS)
    for name, counts in answer.tally.properties.items():
        yield f"  {name:<12}" + "".join(f"{count:9,}" for count in counts.values())
    groups = [group for group in answer.tally.flag_groups if group.n_open]
    if groups:
        listed = [f"{group.n_open:,} {group.code}" for group in groups[:_MAX_FLAG_GROUPS]]
        if n_others := sum(group.n_open for group in groups[_MAX_FLAG_GROUPS:]):
            listed.append(f"{n_others:,} more")
        yield f"open flags: {', '.join(listed)}"
    yield ""
    yield answer.verdict
    yield from answer.limits


def _rerun(bids_dir: str, out_dir: str, options: list[str]) -> list[str]:
    release = [] if "--release" in options else ["--release"]
    return ["bids-flipqc", bids_dir, out_dir, "participant", "group", *options, *release]


def _next_step(
    open_groups: list[FlagGroup], is_fit: bool, bids_dir: str, out_dir: str, options: list[str]
) -> tuple[str, list[str]]:
    rerun = _rerun(bids_dir, out_dir, options)
    if any(group.category == "incomplete" for group in open_groups):
        return "complete the results", rerun
    for group in open_groups:
        is_repairable = group.flags[0].repair is Repair.CORRECTS and group.category in STRICT
        if is_repairable or group.category == "flip":
            command = ["flipqc", "repair", bids_dir, out_dir, "repaired", "--dry-run"]
            return "see what can be repaired", command
    if not is_fit or any(flag.fails(RELEASE) for group in open_groups for flag in group.flags):
        purpose = "correct the flagged files or download your reviews from that page, and run"
        return purpose, rerun if "--reviews" in options else [*rerun, "--reviews", "reviews.tsv"]
    return "write one page that you can share", ["flipqc", "export", out_dir, "evidence.html"]
