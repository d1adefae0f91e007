"""Filters: which images a run is about."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_flipqc.dataset.sidecars import read_json_object
from bids_flipqc.findings import InputError

Query = dict[str, list[str | None]]

_ANY = ("*", "<Query.ANY: 2>", "<Query.REQUIRED: 2>")
_ABSENT = (None, "<Query.NONE: 1>")
_NUMBERED = ("run", "echo", "flip", "inv", "chunk")


@dataclass(frozen=True)
class Selection:
    """`labels` come from the command line and `queries` from a filter file, by query name."""

    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    queries: dict[str, Query] = field(default_factory=dict)

    def allows(self, entities: dict[str, str]) -> bool:
        """Whether the filter file lets an image be used at all, even as a reference."""
        names = (entities["suffix"].lower(), entities.get("datatype"))
        return all(
            any(_matches(entity, entities.get(entity), value) for value in values)
            for name, query in self.queries.items()
            if name in names
            for entity, values in query.items()
        )

    def selects(self, entities: dict[str, str]) -> bool:
        """Whether an image is asked for. One that lacks an entity passes a label on it."""
        return self.allows(entities) and all(
            self.names(entities, entity) or entity not in entities for entity in self.labels
        )

    def names(self, entities: dict[str, str], entity: str) -> bool:
        """Whether an image carries one of the labels given for an entity."""
        return any(_matches(entity, entities.get(entity), v) for v in self.labels[entity])


def _matches(entity: str, actual: str | None, wanted: str | None) -> bool:
    if actual is None or wanted is None:
        return actual is wanted
    if entity in _NUMBERED:
        actual, wanted = actual.lstrip("0"), wanted.lstrip("0")
    if entity == "extension":
        actual, wanted = actual.lstrip("."), wanted.lstrip(".")
    return wanted in ("*", actual)


def read_filter_file(path: Path, entity_names: frozenset[str]) -> dict[str, Query]:
    """The queries of an fMRIPrep-style filter file, by lower-case name."""
    queries: dict[str, Query] = {}
    for name, query in read_json_object(path, str(path)).items():
        if not isinstance(query, dict):
            raise InputError(str(path), f"the query {name!r} must map entities to values")
        if unknown := sorted(query.keys() - entity_names):
            known = "session, task, run, acquisition, direction, echo"
            raise InputError(str(path), f"{unknown[0]!r} is no entity; use names such as {known}")
        queries[name.lower()] = {entity: _values(value) for entity, value in query.items()}
    return queries


def _values(value: Any) -> list[str | None]:
    values = value if isinstance(value, list) else [value]
    return [None if v in _ABSENT else "*" if v in _ANY else str(v) for v in values]
