"""Read the age, species and person from ``participants.tsv`` and the sessions and scans tables.

BIDS asks for an age to be a number, in years unless the table's JSON sidecar gives other ``Units``.
Real tables also hold ``89+``, ``20-25``, ``<1``, ``26,9``, ``18 months``, ``1y 6m`` and DICOM's
``018M``. Only the youngest age that a cell allows is kept, which is what the checks need.
"""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from bids_flipqc.bids import names
from bids_flipqc.bids.checksums import Checksum, Checksums
from bids_flipqc.bids.sidecars import invalid_sidecar_finding
from bids_flipqc.catalogue import Code
from bids_flipqc.files import read_json_object
from bids_flipqc.findings import Finding, InputError, explain, make_finding
from bids_flipqc.tables import read_table

_UNITS_PER_YEAR = {
    "years": 1.0,
    "months": 12.0,
    "weeks": 365.25 / 7,
    "days": 365.25,
    "hours": 365.25 * 24,
    "minutes": 365.25 * 24 * 60,
    "seconds": 365.25 * 24 * 3600,
}
_UNIT_SPELLINGS = {
    "years": r"years?|yrs?|yo?|ans?",
    "months": r"mon(?:ths?|s|ate?)?|mths?|mos?|m|mois|meses",
    "weeks": r"weeks?|wks?|w|gw|wochen",
    "days": r"days?|d|pnd|dpf",
    "hours": r"hours?|hrs?",
    "minutes": r"minutes?",
    "seconds": r"seconds?",
}
_UNIT = re.compile(
    "(?<![a-z])(?:"
    + "|".join(f"(?P<{unit}>{spellings})" for unit, spellings in _UNIT_SPELLINGS.items())
    + ")(?![a-z])"
)
_GAP = r"[ _.,()\[\]-]*"
_OCCASION = (
    r"(?:(?:at|first|last|time[ _.-]?of|mri?|scan(?:ning)?|acq(?:uisition)?|assessment|test(?:ing)?"
    r"|interview|visit|ses(?:sion)?|exam|study|baseline|bl|follow[ _.-]?up|enroll?ment|consent"
    rf"|timepoint|tp|wave)(?:{_GAP}\d+)?|[tvw]\d+)"
)
_WHOSE = r"(?:subject|participant|patient|child)'?s?|current|chronological|demo"
_AFTER_AGE = (
    rf"(?:{_GAP}{_OCCASION})*"
    rf"(?:{_GAP}(?:in{_GAP})?(?P<unit>{'|'.join(_UNIT_SPELLINGS.values())})(?:{_GAP}{_OCCASION})*)?"
    rf"(?:{_GAP}(?:rounded|decimal|exact|num))?{_GAP}"
)
# Such as "age", "AgeInYears", "age (months)", "scan_age" and "age_at_visit". Another age,
# such as "age_of_onset" or "mother_age", is not the participant's at the scan.
_AGE_COLUMN = re.compile(rf"(?:(?:{_OCCASION}|{_WHOSE}){_GAP})*age{_AFTER_AGE}")
# Such as "age_group" and "age2". These may be codes or squares, so count only for want of an age.
_AGE_GROUP_COLUMN = re.compile(rf"age{_GAP}(?:group|range|bin|band|cat(?:egory)?|\d){_AFTER_AGE}")
# The ages of fetuses and newborns, which are counted in weeks.
_PERINATAL = r"gestation(?:al)?|post[ _.-]?(?:menstrual|conception(?:al)?)"
_PERINATAL_COLUMN = re.compile(
    rf"(?:(?:{_PERINATAL}|birth){_GAP}age|pma)(?:{_GAP}at{_GAP}birth)?{_AFTER_AGE}"
)
# The NIMH Data Archive defines this column in months.
_DEFAULT_UNITS = {"interview_age": "months"}
# Such as "in months", "(weeks)" and "days since birth", but not "6 months after baseline".
_UNIT_IN_DESCRIPTION = re.compile(
    r"(?:\bin |\()(?:\w+ )?(?:year|month|week|day)s\b"
    r"|(?:year|month|week|day)s (?:old|of age|(?:since|after|from) birth)"
)
# Failing those, any unit that no number precedes, as in "Age, months" and "Age [wk]".
_UNIT_MENTIONED = re.compile(
    r"(?<!\d[ -])\b(?:years|yrs|months|month\b(?! of)|mths|mos?|weeks|wks?|days)\b"
)
_NUMBER = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?"
_RANGE_SEPARATOR = re.compile(r"(?<!\de)[-\u2010-\u2015\u2212]|\bto\b")
_DATE = re.compile(r"\d+([-/.])\d+\1\d+")
_UPPER_LIMIT = re.compile(r"<|\u2264|under|below|less than|younger than|up to")
# Words that leave a number in its column's unit. Any other may be a unit that is not understood.
_QUALIFIER = re.compile(r"\b(?:to|over|above|about|approx|ca|or|and|older|plus|aged?|s)\b")
_CHILD = re.compile(r"fo?et(?:us|al)|newborn|neonat|infant|baby|toddler|child|adolescent")
_ADULT_GROUP = re.compile(r"(?:(?:young|old)(?:er)?[ _-]?)?adults?|elderly")
_HUMAN = re.compile(r"sapien|(?<!non.)\bhumans?\b|^homo$|(?<!\d)9606(?!\d)")
_PARTICIPANTS = "participants.tsv"
_MISSING = {"", "n/a", "na", "n.a.", "#n/a", "nan", "none", "null", "unknown", "-", ".", "?"}


@dataclass(frozen=True)
class Age:
    """A declared age, and the `table` that declares it.

    `years` is the youngest age that the cell allows: 20 for ``20-25``, and 0 for ``<18``. `text` is
    the cell, followed by its column's unit if it has none of its own.
    """

    years: float
    text: str
    table: str


@dataclass(frozen=True)
class Species:
    """A declared species: its `name` as it is written, and the `table` that declares it."""

    name: str
    table: str

    @property
    def is_human(self) -> bool:
        """Whether the name is a binomial, common name or NCBI identifier of humans."""
        return bool(_HUMAN.search(_normalise(self.name).replace("_", " ")))


@dataclass(frozen=True)
class Demographics:
    """The `age` and `species` of a participant in one session. Each is None if not declared.

    `unreadable` names a file that may declare an age which could not be read. `tables` has the
    checksum of each table and sidecar that applies. Those in `unfetched` lack their git-annex or
    Git LFS content, and those in `changed` are not the ones that a stored result saw.
    """

    age: Age | None = None
    species: Species | None = None
    unreadable: str | None = None
    tables: Mapping[str, Checksum] = field(default_factory=dict)
    unfetched: frozenset[str] = frozenset()
    changed: frozenset[str] = frozenset()

    @property
    def is_human(self) -> bool:
        """Whether the participant is human, which BIDS assumes unless a species is declared."""
        return self.species is None or self.species.is_human


NOT_DECLARED = Demographics()


class DatasetDemographics:
    """What ``participants.tsv``, ``sessions.tsv`` and each participant's own tables declare.

    Every file is optional. It is read when it is first needed, and only once.
    """

    def __init__(self, root: Path) -> None:
        self._files = _Files(root)
        self._participants: dict[str, _ParticipantRows] = {}

    def of(
        self,
        participant_id: str,
        session: str | None = None,
        seen: Mapping[str, Checksum] | None = None,
    ) -> Demographics:
        """Return what is declared about a participant in a session. Labels need no prefix.

        The age is the session's, or else the participant's, or else that of any other session.
        Among rows that disagree, an unreadable or the youngest age and any non-human species count.
        `seen` is the `tables` of a stored result. Without it, no table counts as changed.
        """
        own = self._read(participant_id)
        rows = own.rows
        by_distance: dict[tuple[bool, ...], list[Demographics]] = defaultdict(list)
        for label, row in rows:
            if row.age or row.unreadable:
                by_distance[_distance(label, _label(session))].append(row)
        nearest = by_distance[min(by_distance)] if by_distance else []
        ages = [row.age for row in nearest if row.age]
        species = [row.species for _, row in rows if row.species]
        unreadable = own.unreadable_files + [row.unreadable for row in nearest if row.unreadable]
        needed = [*own.unreadable_files, *(seen or ())]
        unfetched = frozenset(filter(self._files.is_unfetched, needed))
        tables = unfetched.union(own.checksums)
        changed = frozenset() if seen is None else self._files.changed(tables, seen)
        # An absent file's own checksum says less than the one that was taken of its content.
        kept = {name: seen[name] for name in unfetched - changed} if seen else {}
        return Demographics(
            unreadable=unreadable[0] if unreadable else None,
            tables=own.checksums | kept,
            unfetched=unfetched,
            changed=changed,
            age=min(ages, key=lambda age: age.years, default=None),
            species=min(species, key=lambda each: each.is_human, default=None),
        )

    def people(self, participant_ids: Iterable[str]) -> dict[str, str] | None:
        """Return the optional ``person`` of each ``sub-<label>``, or None if it is not fetched."""
        if self._files.is_unfetched(_PARTICIPANTS):
            return None
        with suppress(InputError):
            return {
                participant_id: row["person"]
                for participant_id in participant_ids
                for _, row in self._files.rows_of(
                    participant_id.removeprefix("sub-"), _PARTICIPANTS
                )
                if _normalise(row.get("person", "")) not in _MISSING
            }
        return {}

    def findings(self, participant_id: str) -> tuple[Finding, ...]:
        """Return ``sidecar_invalid`` warnings on a participant's unreadable tables and cells."""
        return tuple(self._read(participant_id).findings)

    def _read(self, participant_id: str) -> "_ParticipantRows":
        label = participant_id.removeprefix("sub-")
        if label not in self._participants:
            self._participants[label] = _ParticipantRows(self._files, label)
        return self._participants[label]


def youngest_age_years(cell: str, unit: str | None = "years") -> float | None:
    """Return the youngest age that a cell allows. `unit` applies if the cell names none.

    The result is None for a date, a negative number or the like, and if the unit is not known.
    """
    text = _normalise(cell)
    if not re.search(r"\d", text):
        return 0.0 if _CHILD.search(text) else None
    if _DATE.match(text):
        return None
    if _UPPER_LIMIT.match(text):
        return 0.0
    if re.fullmatch(r"p\d+", text):
        # A postnatal day, as the age of a rodent is written.
        unit = "days"
    elif re.fullmatch(r"\d+\+[0-6]", text):
        # Weeks and days, as a gestational age is written.
        unit = "weeks"
    elif re.search("[a-z]", _QUALIFIER.sub("", re.sub(_NUMBER, " ", text))):
        unit = None
    if not (unit := _find_unit(text) or unit):
        return None
    # Each number is in the next unit that is named, so "6-12 months" starts at 6 months. The terms
    # of "1y 6m" add up, whereas a second number without a unit of its own is not one of the age.
    lower_limit = _RANGE_SEPARATOR.split(text)[0]
    terms = [
        float(number[0].replace(",", "."))
        / _UNITS_PER_YEAR[_find_unit(text[number.end() :]) or unit]
        for index, number in enumerate(re.finditer(_NUMBER, lower_limit))
        if index == 0 or _UNIT.match(lower_limit[number.end() :].lstrip())
    ]
    if not terms:
        return None
    return sum(terms) if len({each.lastgroup for each in _UNIT.finditer(text)}) > 1 else terms[0]


def _normalise(text: str) -> str:
    """Return text in lower case, with plain digits and spaces, and without enclosing quotes."""
    return unicodedata.normalize("NFKC", text).lower().strip(" '\"")


def _find_unit(text: str) -> str | None:
    """Return the first unit of time that a text names."""
    match = _UNIT.search(text.lower())
    return match.lastgroup if match else None


def _label(identifier: str | None) -> str | None:
    """Return the label in a participant's or session's identifier, or None if it is missing."""
    if identifier is None or identifier.lower() in _MISSING:
        return None
    return re.sub(r"(?i)^(?:sub|ses)-", "", identifier)


def _loosely(label: str | None) -> str | None:
    """Return what is common to a label's spellings, such as 01, 1, 1.0 and Sub01."""
    return label and re.sub(r"^(?:sub|ses)_?|(?<![\d.])0+(?=\d)|\.0+$", "", label.lower())


def _distance(session: str | None, wanted: str | None) -> tuple[bool, ...]:
    """Rank a row's session: the wanted one, another spelling of it, no session, any other."""
    return session != wanted, _loosely(session) != _loosely(wanted), session is not None


def _describes_age(name: str) -> re.Match[str] | None:
    """Match the name of any column that tells a participant's age."""
    patterns = _AGE_COLUMN, _AGE_GROUP_COLUMN, _PERINATAL_COLUMN
    return next(filter(None, (pattern.fullmatch(name) for pattern in patterns)), None)


@dataclass(frozen=True)
class _Column:
    """What a JSON sidecar says of a column: its unit of time, and the meaning of coded values."""

    unit: str | None = None
    levels: Mapping[str, str] = field(default_factory=dict)
    has_unknown_unit: bool = False


_NumberedRows = list[tuple[int, dict[str, str]]]


class _Files:
    """Reads a dataset's sidecars and tables, and keeps the tables that its participants share."""

    def __init__(self, root: Path) -> None:
        self._root, self._checksums = root, Checksums(root)
        self._shared: dict[str, dict[str | None, _NumberedRows]] = {}

    def is_unfetched(self, name: str) -> bool:
        """Return whether a file is a broken link or a pointer to absent content."""
        path = self._root / name
        return os.path.lexists(path) and not path.is_dir() and not self._checksums.has_content(name)

    def checksums(self, files: Iterable[str]) -> dict[str, Checksum]:
        """Return the checksums of those files that exist, without the stamp that a copy changes."""
        existing = (name for name in files if os.path.lexists(self._root / name))
        return {name: replace(self._checksums.of(name), stamp=None) for name in existing}

    def changed(self, files: Iterable[str], seen: Mapping[str, Checksum]) -> frozenset[str]:
        return frozenset(
            name
            for name in files
            if name not in seen or not self._checksums.unchanged(name, seen[name])
        )

    def sidecar(self, name: str) -> dict[str, Any]:
        """Return a JSON file's content, which is empty if there is no such file."""
        path = self._root / name
        return _lower_case_keys(read_json_object(path, name)) if os.path.lexists(path) else {}

    def rows_of(self, label: str, table: str) -> _NumberedRows:
        """Return a participant's rows of a shared table, or all rows of their own.

        Another spelling of the label counts if no row has the exact one, unless it is the name of
        another participant's folder.
        """
        path = self._root / table
        if not os.path.lexists(path):
            return []
        if path.parent != self._root:
            return read_table(path, table, [] if table.endswith("_scans.tsv") else ["session_id"])
        if table not in self._shared:
            by_label: dict[str | None, _NumberedRows] = defaultdict(list)
            for line, row in read_table(path, table, ["participant_id"]):
                by_label[_loosely(_label(row["participant_id"]))].append((line, row))
            self._shared[table] = by_label
        rows = self._shared[table].get(_loosely(label), [])
        return [(line, row) for line, row in rows if _label(row["participant_id"]) == label] or [
            (line, row) for line, row in rows if row["participant_id"] not in self._folders
        ]

    def scans_tables_with_ages(self, label: str) -> Iterator[str]:
        """Yield the stems of a participant's scans tables that give ages, as NiBabies reads them.

        Most give none, and are annexed for their dates. So one that cannot be read is passed over.
        """
        folder = self._root / f"sub-{label}"
        for path in sorted([*folder.glob("*_scans.tsv"), *folder.glob("ses-*/*_scans.tsv")]):
            table = path.relative_to(self._root).as_posix()
            with suppress(InputError):
                if any(any(map(_describes_age, row)) for _, row in self.rows_of(label, table)):
                    yield table.removesuffix(".tsv")

    @cached_property
    def _folders(self) -> set[str]:
        return {path.name for path in self._root.glob("sub-*")}


class _ParticipantRows:
    """One participant's rows in every table, each with its session label, and the findings."""

    def __init__(self, files: _Files, label: str) -> None:
        self._files, self._label = files, label
        self.rows: list[tuple[str | None, Demographics]] = []
        self.findings: list[Finding] = []
        self.unreadable_files: list[str] = []
        self._unread_sidecar: str | None = None
        stems = ["participants", "sessions", f"sub-{label}/sub-{label}_sessions"]
        if scans_tables := list(files.scans_tables_with_ages(label)):
            stems += ["scans", *scans_tables]
        self.checksums = files.checksums(stem + end for stem in stems for end in (".json", ".tsv"))
        # A sessions table that states no unit is far likelier to share that of participants.tsv
        # than to differ from it, so each table inherits the descriptions of the one before.
        columns: dict[str, _Column] = {}
        tables = []
        for stem in stems:
            columns = self._describe_columns(f"{stem}.json", columns)
            tables.append((f"{stem}.tsv", self._read_table(f"{stem}.tsv"), columns))
        all_rows = [row for _, rows, _ in tables for _, row in rows]
        self._has_age = any(_AGE_COLUMN.fullmatch(name) for row in all_rows for name in _given(row))
        # Beside a gestational age, an age of 41 is as likely to be in weeks as in years.
        is_perinatal = any(_PERINATAL_COLUMN.fullmatch(name) for row in all_rows for name in row)
        self._default_unit = None if is_perinatal else "years"
        for table in tables:
            self._add_rows(*table)

    def _describe_columns(self, sidecar: str, inherited: dict[str, _Column]) -> dict[str, _Column]:
        """Return the inherited descriptions of the columns, updated from a JSON sidecar."""
        try:
            content = self._files.sidecar(sidecar)
        except InputError as error:
            self.findings.append(invalid_sidecar_finding(error))
            self._unread_sidecar = sidecar
            return inherited
        columns = dict(inherited)
        for name, entry in content.items():
            if name == "species" or _describes_age(name):
                column = self._describe_column(sidecar, name, entry)
                states_unit = column.unit or column.has_unknown_unit
                source = column if states_unit else inherited.get(name, column)
                columns[name] = replace(source, levels=column.levels)
        return columns

    def _describe_column(self, sidecar: str, name: str, entry: object) -> _Column:
        keys = _lower_case_keys(entry) if isinstance(entry, dict) else {"description": entry}
        stated = str(keys.get("units", keys.get("unit")))
        unit = _find_unit(stated)
        is_unknown = not unit and name != "species" and _normalise(stated) not in _MISSING
        if is_unknown:
            why = explain(
                "unknown_age_unit",
                "{file}: the unit {unit!r} of {column!r} is not understood. "
                "Write year, month, week or day.",
                file=sidecar,
                unit=stated,
                column=name,
            )
            self.findings.append(make_finding(Code.SIDECAR_INVALID, why))
        described = f"{keys.get('longname')} {keys.get('description')}".lower()
        levels = keys.get("levels")
        return _Column(
            unit or _unit_in_description(described),
            {code: str(meaning) for code, meaning in _lower_case_keys(levels).items()}
            if isinstance(levels, dict)
            else {},
            has_unknown_unit=is_unknown,
        )

    def _read_table(self, table: str) -> _NumberedRows:
        try:
            rows = self._files.rows_of(self._label, table)
        except InputError as error:
            self.findings.append(invalid_sidecar_finding(error))
            self.unreadable_files.append(table)
            return []
        age_columns = filter(_AGE_COLUMN.fullmatch, rows[0][1] if rows else ())
        if self._unread_sidecar and not all(map(_unit_in_name, age_columns)):
            # It may give the ages in months.
            self.unreadable_files.append(self._unread_sidecar)
        return rows

    def _add_rows(self, table: str, rows: _NumberedRows, columns: dict[str, _Column]) -> None:
        unreadable = []
        is_age = _AGE_COLUMN.fullmatch if self._has_age else _describes_age
        for line, row in rows:
            cells = _given(row)
            ages = [
                _read_age(cell, name, columns.get(name, _Column()), table, self._default_unit)
                for name, cell in cells.items()
                if is_age(name) and not _is_adult_group(name, cell)
            ]
            if None in ages:
                unreadable.append(line)
            content = Demographics(
                age=min(filter(None, ages), key=lambda age: age.years, default=None),
                species=_read_species(cells.get("species"), columns.get("species"), table),
                unreadable=table if None in ages else None,
            )
            session = row.get("session_id") or names.entities_of(table).get("ses")
            self.rows.append((_label(session), content))
        if unreadable:
            why = explain(
                "unreadable_age",
                "{file}: the age in {lines:number line} is not understood. Write a number, or n/a, "
                "and give the column's Units in the table's JSON sidecar.",
                file=table,
                lines=unreadable,
            )
            self.findings.append(make_finding(Code.SIDECAR_INVALID, why))


def _lower_case_keys(content: Mapping[str, Any]) -> dict[str, Any]:
    return {key.lower().strip(): value for key, value in content.items()}


def _given(row: Mapping[str, str]) -> dict[str, str]:
    """Return the cells of a row that are not missing."""
    return {name: cell for name, cell in row.items() if _normalise(cell) not in _MISSING}


def _is_adult_group(name: str, cell: str) -> bool:
    return bool(_AGE_GROUP_COLUMN.fullmatch(name) and _ADULT_GROUP.fullmatch(_normalise(cell)))


def _unit_in_name(name: str) -> str | None:
    match = _describes_age(name)
    stated = _find_unit(match["unit"] or "") if match else None
    return stated or ("weeks" if _PERINATAL_COLUMN.fullmatch(name) else None)


def _unit_in_description(text: str) -> str | None:
    if match := _UNIT_IN_DESCRIPTION.search(text) or _UNIT_MENTIONED.search(text):
        return _find_unit(match[0])
    return "weeks" if re.search(_PERINATAL, text) else None


def _read_age(
    cell: str, name: str, column: _Column, table: str, default_unit: str | None
) -> Age | None:
    """Return the age in a cell of the column `name`, or None if it is not one."""
    default_unit = None if column.has_unknown_unit else _DEFAULT_UNITS.get(name, default_unit)
    unit = _unit_in_name(name) or column.unit or default_unit
    for text in (column.levels.get(cell.lower(), ""), cell):
        if (years := youngest_age_years(text, unit)) is not None:
            has_words = any(character.isalpha() for character in text)
            return Age(years, text if has_words else f"{text} {unit}", table)
    return None


def _read_species(cell: str | None, column: _Column | None, table: str) -> Species | None:
    """Return the species in a cell, which may be a code that the sidecar's ``Levels`` explain."""
    if cell is None:
        return None
    explained = Species(column.levels.get(cell.lower(), cell) if column else cell, table)
    return explained if explained.is_human else Species(cell, table)
