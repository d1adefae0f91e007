"""A methods paragraph for the user's paper, with the checks that ran and what they found."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from bids_flipqc._version import __version__
from bids_flipqc.checks import registry
from bids_flipqc.checks.record import Record
from bids_flipqc.report.summary import Tally
from bids_flipqc.text import join_names, pluralise

_CITATION = re.compile(r"\[(@[^\]]+)\]")
_STATUS_WORDING = {
    "verified": "verified",
    "flagged": "flagged as faulty",
    "unverified": "not verified",
    "exempt": "exempt (no anatomy to register)",
}
_BASIS_WORDING = {"dicom": "the source DICOMs", "anatomy": "anatomical asymmetry"}
_SOFTWARE_ENTRY = f"""\
@misc{{bids_flipqc,
  author = {{{{The bids\\_flipqc developers}}}},
  title = {{bids\\_flipqc}},
  note = {{Version {__version__}}},
}}"""


@dataclass(frozen=True)
class Citation:
    """The methods paragraph of a dataset's checks, and the works that it cites.

    `bibtex` holds the same works as `references`, and this program.
    """

    paragraph: str
    references: list[str]
    bibtex: str

    @property
    def markdown(self) -> str:
        """The text of ``CITATION.md``."""
        listed = "".join(f"- {reference}\n" for reference in self.references)
        return f"{self.paragraph}\n\n## References\n\n{listed}" if listed else f"{self.paragraph}\n"


def cite_methods(records: Sequence[Record], tally: Tally, n_repaired_files: int = 0) -> Citation:
    """Describe the checks that have results, the releases that made those, and the outcome."""
    versions = sorted({record.software_version for record in records}) or [__version__]
    sentences = [f"The images were checked with bids_flipqc {join_names(versions)}."]
    sentences += [
        check.methods
        for check in sorted(registry.CHECKS, key=lambda check: check.page_position)
        if check.methods and any(map(check.has_run, records))
    ]
    sentences += _describe_results(tally, n_repaired_files)
    text, entries = " ".join(sentences), bibliography()
    keys = sorted(set(re.findall(r"@(\w+)", text)))

    def in_text(match: re.Match[str]) -> str:
        cited = [_author_and_year(entries[key]) for key in re.findall(r"\w+", match[1])]
        return f"({'; '.join(cited)})"

    return Citation(
        paragraph=_CITATION.sub(in_text, text),
        references=[format_reference(entries[key]) for key in keys],
        bibtex="\n\n".join([_SOFTWARE_ENTRY, *(entries[key] for key in keys)]) + "\n",
    )


def _describe_results(tally: Tally, n_repaired_files: int) -> Iterator[str]:
    if n_repaired_files:
        yield f"Before the final check, {_were(n_repaired_files, 'file')} corrected by the program."
    if not any(tally.statuses.values()):
        return
    statuses = [
        f"{_were(count)} {_STATUS_WORDING[status]}"
        for status, count in tally.statuses.items()
        if count
    ]
    all_images = pluralise(sum(tally.statuses.values()), "image")
    everyone = pluralise(tally.n_participants, "participant")
    yield f"Of {all_images} from {everyone}, {join_names(statuses)}."
    if n_mirrored := tally.properties["laterality"]["fail"]:
        yield f"Left and right were found to be exchanged in {pluralise(n_mirrored, 'image')}."
    bases = [
        f"{count:,} by {_BASIS_WORDING.get(basis, basis)}"
        for basis, count in tally.laterality_bases.items()
    ]
    yield (
        f"Orientation was confirmed for {tally.n_confirmed['orientation']:,} of {everyone}, and "
        f"absolute laterality for {tally.n_confirmed['laterality']:,}"
        + (f" ({join_names(bases)})." if bases else ".")
    )
    n_warnings = tally.open_flags["warning"]
    remaining = {"warning": n_warnings, "serious flag": sum(tally.open_flags.values()) - n_warnings}
    if counted := [pluralise(count, noun) for noun, count in remaining.items() if count]:
        yield f"The checks left {join_names(counted)} open."
    if tally.n_accepted:
        yield f"On review, {_were(tally.n_accepted, 'flag')} accepted."


def _were(count: int, noun: str | None = None) -> str:
    subject = pluralise(count, noun) if noun else f"{count:,}"
    return f"{subject} {'was' if count == 1 else 'were'}"


@cache
def bibliography() -> dict[str, str]:
    """Return the BibTeX entries of ``references.bib`` by key. They have one field to a line."""
    text = (files(__package__) / "references.bib").read_text(encoding="utf-8")
    return {
        entry[entry.index("{") + 1 : entry.index(",")]: entry
        for entry in text.strip().split("\n\n")
    }


def format_reference(entry: str) -> str:
    """Return an entry of `bibliography` as a line of a list of references."""
    fields = _fields(entry)
    authors, pages = fields["author"].replace(" and ", ", "), fields["pages"].replace("--", "-")
    line = f"{authors} ({fields['year']}). {fields['title']}. {fields['journal']}"
    line += f" {fields['volume']}, {pages}."
    return f"{line} doi:{fields['doi']}" if "doi" in fields else line


def _fields(entry: str) -> dict[str, str]:
    return {name: re.sub("[{}]", "", text) for name, text in re.findall(r"(\w+) = (.*),", entry)}


def _author_and_year(entry: str) -> str:
    fields = _fields(entry)
    surnames = [author.partition(",")[0] for author in fields["author"].split(" and ")]
    authors = " and ".join(surnames) if len(surnames) < 3 else f"{surnames[0]} et al."
    return f"{authors} {fields['year']}"
