"""Index a participant's images with pybids, and query them with the user's filters.

pybids is imported on first use, because only the participant level needs it.
"""

import logging
import os
import re
import shutil
import uuid
import warnings
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, Self

from bids_flipqc.bids import names
from bids_flipqc.bids.index import MAX_PATH_DEPTH, Listing
from bids_flipqc.files import read_json_object
from bids_flipqc.findings import InputError

if TYPE_CHECKING:
    from bids.layout import BIDSLayout

logger = logging.getLogger(__name__)

# The accepted values of each entity, under the name that pybids gives it, such as "acquisition".
# "*" accepts any value, and None the entity's absence.
Query = dict[str, list[str | None]]

# The special values of pybids as fMRIPrep's filter files spell them: "<Query.OPTIONAL: 3>".
_SPECIAL_VALUE = re.compile(r"<?Query\.(\w+)(?:: \d+>)?")
_ACCEPTED_BY_SPECIAL_VALUE: dict[str, list[str | None]] = {
    "NONE": [None],
    "ANY": ["*"],
    "REQUIRED": ["*"],
    "OPTIONAL": ["*", None],
}
# These may be padded with zeros: run-01 is run 1.
_INDEX_ENTITIES = ("run", "echo", "flip", "inv", "chunk")
_MAX_INDEX_DIGITS = 10
_DATABASE_FILE = "layout_index.sqlite"
# Python reads a byte that is not UTF-8 in a file's name as a surrogate, which SQLite refuses.
_NOT_UTF8 = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True)
class Selection:
    """The user's filters, which decide the images that the participant level checks.

    `labels` holds the values of flags such as ``--task-id``, by entity. `queries` holds those of
    ``--bids-filter-file``, each named in lower case after the suffix or datatype that it filters.
    """

    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    queries: dict[str, Query] = field(default_factory=dict)

    @property
    def entities(self) -> set[str]:
        """The entities that any of the filters names."""
        return set(self.labels).union(*self.queries.values())

    def match_labels(self, path: str) -> dict[str, bool]:
        """Return, for each entity of `labels` that a path has, whether its label is wanted."""
        is_wanted = {}
        for entity, labels in self.labels.items():
            if found := re.search(_entity_patterns()[entity], f"/{path}"):
                is_wanted[entity] = "*" in labels or found[1] in _pybids_values(entity, [*labels])
        return is_wanted


class ParticipantLayout:
    """A `BIDSLayout` of one participant's images, to be used in a ``with`` block.

    It is the saved index in `database_dir` if that has every image on disk and no metadata that a
    filter would match, and otherwise a new one. `paths` also has the images that pybids cannot
    index. No filter excludes those, so that none goes unchecked.
    """

    def __init__(
        self,
        listing: Listing,
        participant: str,
        selection: Selection,
        database_dir: Path | None = None,
    ) -> None:
        self.paths, _ = listing.walk(participant)
        self._participant, self._selection = participant, selection
        self._layout: BIDSLayout | None = None
        self._indexed: set[str] = set()
        if database_dir and (database_dir / _DATABASE_FILE).exists():
            self._layout = _load_database(database_dir)
            self._root = Path(self._layout.root)
            self._scope: Query = {"subject": [participant.removeprefix("sub-")]}
            self._indexed = self.matching({})
        if self._indexed != set(self.paths) or self._has_metadata_named_like_a_filter():
            self._index_afresh(listing.root.resolve())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        _close(self._layout)

    def matching(self, query: Query) -> set[str]:
        """Return the images that match a query."""
        if self._layout is None:
            return set()
        return _query(self._layout, self._root, self._scope | query).intersection(self.paths)

    def filtered_by(self, name: str) -> set[str]:
        """Return the images whose suffix or datatype is the name of a filter file's query."""
        with_suffix = {path for path in self._indexed if names.suffix_of(path).lower() == name}
        return with_suffix | self.matching({"datatype": [name]})

    def excluded_by_queries(self) -> set[str]:
        """Return the images that fail a query of the filter file."""
        excluded = set()
        for name, query in self._selection.queries.items():
            excluded |= self.filtered_by(name) - self.matching(query)
        return excluded

    def excluded_by_labels(self) -> set[str]:
        """Return the images with other labels. One that lacks the entity passes, as a T1w does."""
        labels = self._selection.labels
        return self._indexed - self.matching({entity: [*labels[entity], None] for entity in labels})

    def _has_metadata_named_like_a_filter(self) -> bool:
        """`BIDSLayout.get` would take a sidecar's key, such as "task", for the path's entity."""
        if self._layout is None:
            return False
        entities = {"datatype", *self._selection.entities}
        files = (self._layout.get_file(self._root / path) for path in self._indexed)
        return any(entities.intersection(file.get_entities(metadata=True)) for file in files)

    def _index_afresh(self, root: Path) -> None:
        _close(self._layout)
        self._layout, self._root, self._scope = None, root, {}
        try:
            self._layout = _index_images(root, self._participant, self.paths, self._selection)
        except Exception as error:  # pybids passes on whatever SQLite and the file system raise.
            message = "%s: pybids cannot index it (%s), so no filter applies to its images."
            logger.warning(message, self._participant, error)
        self._indexed = self.matching({})


def _index_images(
    root: Path, participant: str, images: list[str], selection: Selection
) -> "BIDSLayout":
    """Index some images of one participant in memory, without their metadata.

    The layout starts at the participant's folder, so it takes as long in a dataset of any size,
    and no broken sidecar can stop it.
    """
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    # pybids parses absolute paths, and would take a folder above the dataset that is named like
    # "run-2" for an entity. Only the needed entities are declared, as each costs a transaction.
    below_root = f"(?s)^{re.escape(root.as_posix().rstrip('/'))}.*?"
    entities = [
        {"name": name, "pattern": below_root + _entity_patterns()[name]}
        for name in sorted({"datatype", *selection.entities})
    ]
    # pybids does not read .bidsignore, so it is told to ignore all but the listed images.
    wanted: set[PurePosixPath] = set()
    for image in images:
        path = PurePosixPath(image.removeprefix(participant))
        wanted |= {path, *path.parents}
    unwanted = re.compile(rf"^(?!(?:{'|'.join(re.escape(str(path)) for path in wanted)})\Z)")
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[unwanted, _NOT_UTF8])
    config = {"name": "bids", "entities": entities}
    return BIDSLayout(root / participant, validate=False, config=[config], indexer=indexer)


def _query(layout: "BIDSLayout", root: Path, query: Query) -> set[str]:
    """Return the files that match a query, relative to the dataset's `root`."""
    # pybids would take an empty list to accept anything.
    if not all(query.values()):
        return set()
    filters = {entity: _pybids_values(entity, accepted) for entity, accepted in query.items()}
    found = layout.get(return_type="filename", scope="self", invalid_filters="allow", **filters)
    return {Path(path).relative_to(root).as_posix() for path in found}


def _pybids_values(entity: str, accepted: list[str | None]) -> list[Any]:
    """Convert the accepted values of an entity to an argument of `BIDSLayout.get`."""
    from bids.layout import Query as Special

    values: list[Any] = []
    for value in set(accepted):
        if value is None:
            values.append(Special.NONE)
        elif value == "*":
            values.append(Special.ANY)
        elif entity in _INDEX_ENTITIES:
            values += [value.lstrip("0").zfill(n + 1) for n in range(_MAX_INDEX_DIGITS)]
        else:
            values.append(value)
    return values


@cache
def _entity_patterns() -> dict[str, str]:
    """Return the regular expression of each entity that pybids knows."""
    from bids.layout import Config

    return {name: entity.pattern for name, entity in Config.load("bids").entities.items()}


def _close(layout: "BIDSLayout | None") -> None:
    if layout is not None:
        layout.session.close()
        layout.connection_manager.engine.dispose()


# The saved index of --bids-database-dir


def prepare_database(listing: Listing, database_dir: Path, participants: Collection[str]) -> bool:
    """Make the saved index if it is absent, and return whether it can be used.

    A warning says why it cannot, or that it lacks an image of one of the participants.
    """
    try:
        if not (database_dir / _DATABASE_FILE).exists():
            _create_database(listing.root, database_dir)
        indexed = _files_in_database(listing.root, database_dir, participants)
    except Exception as error:  # pybids passes on whatever SQLite and its JSON parser raise.
        message = "%s: not used (%s). The files on disk are checked."
        if not os.path.exists(database_dir / _DATABASE_FILE):  # noqa: PTH110 (Path's may raise)
            message += (
                " Every job will try to index the whole dataset again, until you correct this or "
                "leave out --bids-database-dir."
            )
        logger.warning(message, database_dir, error)
        return False
    for participant in participants:
        images, _ = listing.walk(participant)
        if missing := sorted(set(images) - indexed):
            message = "%s: the index is out of date: it lacks %s. The files on disk are checked."
            logger.warning(message, database_dir, missing[0])
            break
    return True


def _load_database(database_dir: Path) -> "BIDSLayout":
    from bids.layout import BIDSLayout

    return BIDSLayout(validate=False, database_path=database_dir)


def _files_in_database(root: Path, database_dir: Path, participants: Collection[str]) -> set[str]:
    """Return the participants' files in a saved index, or raise `ValueError` if it is unfit."""
    layout = _load_database(database_dir)
    try:
        if Path(layout.root).resolve() != root.resolve():
            raise ValueError(f"it indexes another folder, {layout.root}")
        if misread := layout.parse_file_entities(f"{layout.root}/file", scope="self"):
            raise ValueError(f"pybids takes part of {layout.root} for every file's {min(misread)}")
        labels: list[str | None] = [name.removeprefix("sub-") for name in participants]
        return _query(layout, Path(layout.root), {"subject": labels})
    finally:
        _close(layout)


def _create_database(root: Path, database_dir: Path) -> None:
    """Save an index of the whole dataset with its metadata, which other BIDS Apps may then use.

    If pybids fails, as it does on one broken sidecar, nothing is saved.
    """
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    # A list replaces pybids' default, which is the first of these. The second ends a loop of links.
    not_raw = re.compile(r"^/(code|models|sourcedata|stimuli)")
    too_deep = re.compile(rf"(/[^/]+){{{MAX_PATH_DEPTH + 1}}}")
    indexer = BIDSLayoutIndexer(validate=False, ignore=[not_raw, too_deep])
    # Jobs that start together each build their own copy, so none reads a half-built one.
    partial = database_dir / f".{uuid.uuid4().hex}.partial"
    try:
        with warnings.catch_warnings(action="ignore"):
            layout = BIDSLayout(
                root.absolute(), validate=False, indexer=indexer, database_path=partial
            )
        _close(layout)
        (partial / _DATABASE_FILE).replace(database_dir / _DATABASE_FILE)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


# The file of --bids-filter-file


def read_filter_file(path: Path) -> dict[str, Query]:
    """Read a filter file in fMRIPrep's format, such as ``{"t1w": {"acquisition": null}}``.

    The queries' names become lower case. A malformed query or unknown entity raises `InputError`.
    """
    queries: dict[str, Query] = {}
    for name, query in read_json_object(path, str(path)).items():
        if not isinstance(query, dict):
            raise InputError(str(path), f"the query {name!r} must map entities to values")
        if unknown := sorted(query.keys() - _entity_patterns().keys()):
            examples = "session, task, run, acquisition, direction, echo"
            cause = f"{unknown[0]!r} is no entity of pybids. Use names such as {examples}"
            raise InputError(str(path), cause)
        queries[name.lower()] = {
            entity: _accepted_values(written, path) for entity, written in query.items()
        }
    return queries


def _accepted_values(written: object, path: Path) -> list[str | None]:
    """Convert a filter file's value, or list of values, to the form that a `Query` holds."""
    accepted: list[str | None] = []
    for value in written if isinstance(written, list) else [written]:
        special = _SPECIAL_VALUE.fullmatch(str(value))
        if special is None:
            accepted.append(None if value is None else str(value))
        elif special[1] in _ACCEPTED_BY_SPECIAL_VALUE:
            accepted += _ACCEPTED_BY_SPECIAL_VALUE[special[1]]
        else:
            known = ", ".join(f"Query.{name}" for name in _ACCEPTED_BY_SPECIAL_VALUE)
            raise InputError(str(path), f"{value!r} is not one of {known}")
    return accepted
