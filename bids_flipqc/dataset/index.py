"""Indexing with pybids, one participant at a time.

A layout rooted at the participant's folder costs the same in a dataset of any size, and no
broken file elsewhere can stop it. Sidecars are read by `sidecars`, for the same reason.
"""

import logging
import os
import re
import shutil
import uuid
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from bids.layout import BIDSLayout, BIDSLayoutIndexer, Config, parse_file_entities
from bids_validator import BIDSValidator

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import names
from bids_flipqc.dataset.listing import MAX_DEPTH, Listing, is_image, participant_of
from bids_flipqc.findings import Finding, found

logger = logging.getLogger(__name__)

_HIDDEN_OR_DEEP = [re.compile(r"/\."), re.compile(rf"(/[^/]+){{{MAX_DEPTH + 1}}}")]


@dataclass(frozen=True)
class Image:
    """One image file. `entities` has pybids' names; `stem` is unique within its folder."""

    path: str
    stem: str
    entities: dict[str, str]
    findings: tuple[Finding, ...] = ()

    @property
    def kind(self) -> str:
        return self.entities["suffix"]

    @property
    def session(self) -> str | None:
        return self.entities.get("session")


def index_participant(
    listing: Listing, participant: str, paths: list[str] | None = None
) -> list[Image]:
    """The participant's images. The files on disk overrule the index, be it fresh or saved."""
    on_disk = listing.walk(participant)[0]
    if paths is None:
        try:
            paths = [f"{participant}/{p}" for p in _paths(_layout(listing.root / participant))]
        except Exception as error:  # pybids passes on whatever SQLite and fsspec raise.
            logger.info("pybids could not index %s (%s); listing it directly", participant, error)
            paths = []
    indexed = {path for path in paths if is_image(path) and listing.includes(path)}
    kept = {path for path in indexed if os.path.lexists(listing.root / path)}
    return describe(sorted(kept.union(on_disk)))


def describe(paths: list[str]) -> list[Image]:
    return [_describe(path, stem) for path, stem in names.stems(paths).items()]


def saved_index(root: Path, database: Path) -> dict[str, list[str]]:
    """Each participant's paths from a pybids database, which is made if it is not there."""
    if not (database / "layout_index.sqlite").exists():
        # Jobs that start together each build their own, and never see a half-built one.
        partial = database / f".{uuid.uuid4().hex}.partial"
        try:
            _layout(root, partial)
            (partial / "layout_index.sqlite").replace(database / "layout_index.sqlite")
        finally:
            shutil.rmtree(partial, ignore_errors=True)
    layout = BIDSLayout(root, validate=False, database_path=database)
    if Path(layout.root).resolve() != root.resolve():
        raise ValueError(f"it indexes another folder, {layout.root}")
    by_participant: dict[str, list[str]] = {}
    for path in _paths(layout):
        if participant := participant_of(path):
            by_participant.setdefault(participant, []).append(path)
    return by_participant


@cache
def entity_names() -> frozenset[str]:
    return frozenset(_config().entities)


def _layout(root: Path, database: Path | None = None) -> Any:
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=_HIDDEN_OR_DEEP)
    with warnings.catch_warnings(action="ignore"):
        return BIDSLayout(root.absolute(), validate=False, indexer=indexer, database_path=database)


def _paths(layout: Any) -> list[str]:
    return [Path(os.path.relpath(path, layout.root)).as_posix() for path in layout.get_files()]


@cache
def _config() -> Any:
    return Config.load("bids")


def _describe(path: str, stem: str) -> Image:
    # From the relative path: folders above the dataset may have names like "run-2" too.
    parsed = parse_file_entities(f"/{path}", config=[_config()])
    entities = {name: str(value) for name, value in parsed.items()}
    entities["suffix"] = names.suffix_of(path)
    findings = []
    if not BIDSValidator().is_bids(f"/{path}"):
        message = "The name or folder is not valid BIDS, so other programs will pass this file by."
        findings.append(found(Code.MISNAMED, message))
    if stem != names.split_name(path)[0]:
        message = "Another image here has the same name but for its extension. Keep only one."
        findings.append(found(Code.DUPLICATE_IMAGE, message))
    return Image(path, stem, entities, tuple(findings))
