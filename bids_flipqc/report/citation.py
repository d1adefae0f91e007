"""A methods paragraph for the user's paper, which names the checks that ran on their data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from bids_flipqc._version import __version__
from bids_flipqc.checks import registry
from bids_flipqc.checks.record import Record
from bids_flipqc.text import join_names

_CITATION = re.compile(r"\[(@[^\]]+)\]")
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


def cite_methods(records: Sequence[Record]) -> Citation:
    """Describe the checks that have results, and name the releases that made those results."""
    versions = sorted({record.software_version for record in records}) or [__version__]
    sentences = [f"The images were checked with bids_flipqc {join_names(versions)}."]
    sentences += [
        check.methods
        for check in sorted(registry.CHECKS, key=lambda check: check.page_position)
        if check.methods and any(map(check.has_run, records))
    ]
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
