"""Map a BOLD run to the template, locate its events there, and measure its coverage of an atlas."""

import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names
from bids_flipqc.bids.templates import TemplateFiles
from bids_flipqc.checks.base import (
    CheckOptions,
    StepResult,
)
from bids_flipqc.checks.bold.compute import TemporalSettings, compute_temporal_metrics
from bids_flipqc.checks.bold.mean_image import automatic_mask
from bids_flipqc.checks.bold.result import Event
from bids_flipqc.checks.images import ImageCache
from bids_flipqc.checks.laterality.model import load_model
from bids_flipqc.checks.record import Record
from bids_flipqc.checks.regions.atlas import (
    Atlas,
    TemplateSpace,
    describe_location,
    measure_coverage,
)
from bids_flipqc.checks.regions.files import AtlasFiles
from bids_flipqc.checks.regions.lookup_table import read_lookup_table
from bids_flipqc.checks.regions.result import (
    Coverage,
    Normalisation,
)
from bids_flipqc.checks.regions.validation import (
    describe_unmatched_labels,
    describe_wrong_hemispheres,
    describe_wrong_table,
)
from bids_flipqc.files import to_json, write_text
from bids_flipqc.findings import Explanation, InputError, explain
from bids_flipqc.image.masks import RegistrationError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import reference_volume
from bids_flipqc.image.volume import Volume, apply_transform
from bids_flipqc.registration.template import FailedRegistration, Template, register_t1w

logger = logging.getLogger(__name__)

# After the warp, adults have a similarity to the MNI template of 0.82 to 0.90. A head whose
# anterior-posterior axis is reversed reaches 0.63.
_MIN_SIMILARITY = 0.72
# Labels that are stored with a scale factor are read a little off their whole numbers.
_MAX_LABEL_ERROR = 0.1


@dataclass(frozen=True, kw_only=True)
class RunToNormalise:
    """A BOLD run, with the registration that leads from it to a T1w.

    `run_to_t1w` (4, 4) maps their world coordinates, in mm. `why_not` is set instead of `t1w` if
    the run's left and right cannot be trusted, or it has no T1w. `events` have no anatomical
    locations yet, and `inputs_hash` is stored as `Normalisation.basis`.
    """

    record: Record
    stem: str
    events: tuple[Event, ...]
    t1w: str | None
    run_to_t1w: Array
    why_not: Explanation | None
    inputs_hash: str


def normalise_run(
    run: RunToNormalise, options: CheckOptions, cache: ImageCache
) -> tuple[StepResult[Normalisation], tuple[Event, ...]]:
    """Map a run to the template, locate its events there, and write its coverage of the atlas."""
    atlas = _read_atlas(options.atlas, options.template)[0] if options.atlas else None
    events, coverage, why_not, inputs_hash = run.events, None, run.why_not, run.inputs_hash
    try:
        mapping = _map_to_template(cache, run.t1w, options.template) if run.t1w else None
        if isinstance(mapping, FailedRegistration):
            why_not = mapping.why.within("its T1w {text}")
        elif mapping:
            coverage = _measure_coverage(run, options, mapping, atlas) if atlas else None
            events = tuple(_locate(event, run.run_to_t1w, mapping, atlas) for event in run.events)
    except InputError as error:
        why_not = explain("unreadable", "{file} {cause}", file=error.name, cause=error.cause)
        inputs_hash = ""
    except (ArithmeticError, ValueError) as error:
        cause = f"{type(error).__name__}: {error}"
        why_not = explain("processing_failed", "its normalisation failed ({cause})", cause=cause)
        inputs_hash = ""

    outputs = []
    if atlas:
        unknown = (None,) * len(atlas.names)
        content = asdict(coverage or Coverage(atlas.names, unknown, unknown))
        outputs.append(names.regions(run.stem))
        write_text(options.out_dir / outputs[0], to_json(content))
    result = Normalisation(
        basis=inputs_hash,
        anatomical=None if why_not else run.t1w,
        reason=why_not.text if why_not else None,
        reason_code=why_not.reason_code if why_not else None,
        values=why_not.values if why_not else {},
        atlas=options.atlas.digest if options.atlas else None,
        messages=tuple(event.message for event in run.events),
    )
    return StepResult(result, outputs=tuple(outputs)), events


def events_without_locations(
    events: tuple[Event, ...], normalisation: Normalisation | None
) -> tuple[Event, ...]:
    """Return a run's events as they were before a normalisation added their locations."""
    if normalisation is None:
        return events
    pairs = zip(events, normalisation.messages, strict=False)
    return tuple(event.without_location(message) for event, message in pairs)


def load_atlas(files: AtlasFiles, template: TemplateFiles | None) -> Atlas:
    """Read an atlas, or raise `InputError` if it does not fit the template or its own table.

    Labels that only the image or only the table has are logged as a warning.
    """
    atlas, unmatched = _read_atlas(files, template)
    if unmatched:
        logger.warning(
            "%s: %s. Check that %s is its table.", files.image, unmatched, files.table.name
        )
    return atlas


@lru_cache(maxsize=1)
def _read_atlas(
    files: AtlasFiles, template: TemplateFiles | None
) -> tuple[Atlas, Explanation | None]:
    """Return a checked atlas, and a description of any labels that lack a row or a voxel."""
    name, scan = str(files.image), open_scan(files.image)
    if scan.n_volumes > 1:
        raise InputError(name, f"has {scan.n_volumes} volumes, where an atlas is one of labels")
    if not scan.geometry.oriented:
        raise InputError(name, "does not say which side is left")
    volume = _read_volume(files.image)
    labels = np.rint(np.nan_to_num(volume.data, posinf=0, neginf=0))
    if (np.abs(volume.data - labels) > _MAX_LABEL_ERROR).any():
        cause = "holds fractions, where labels are whole numbers. Was it interpolated?"
        raise InputError(name, cause)
    table = read_lookup_table(files.table)
    which_table = ". Its table is {table}"
    if why := describe_wrong_table(labels, table):
        raise InputError(name, why.extend(which_table, table=str(files.table)))
    atlas = Atlas.from_labels(volume.with_data(labels), table.names)
    target = _load_target(template)
    if mismatch := atlas.describe_space_mismatch(target.image.with_data(target.mask)):
        space = template.image.name if template else "MNI152NLin2009cAsym"
        raise InputError(name, f"{mismatch}. It must be in the space of {space}")
    if why := describe_wrong_hemispheres(atlas, table, _template_space(template)):
        raise InputError(name, why.extend(which_table, table=str(files.table)))
    return atlas, describe_unmatched_labels(labels, table)


@dataclass(frozen=True)
class _TemplateMapping:
    """Maps points (3, n), in mm, between a T1w's world and template space."""

    space: TemplateSpace
    to_template: Callable[[Array], Array]
    to_t1w: Callable[[Array], Array]


# Runs come session by session, as their T1w images do, so one registration serves many.
@lru_cache(maxsize=1)
def _map_to_template(
    cache: ImageCache, path: str, template: TemplateFiles | None
) -> _TemplateMapping | FailedRegistration:
    t1w = cache.load(path)
    if t1w is None:
        raise InputError(path, "could not be read")
    if template is None:
        to_model = t1w.model_registration
        if isinstance(to_model, FailedRegistration):
            return to_model
        return _TemplateMapping(TemplateSpace("MNI"), to_model.scan_to_mni, to_model.mni_to_scan)
    target = _load_target(template)
    try:
        registration = register_t1w(target, t1w.prepare(), _MIN_SIMILARITY)
    except RegistrationError as error:
        return FailedRegistration(error.why)
    if isinstance(registration, FailedRegistration):
        return registration
    space = _template_space(template)
    return _TemplateMapping(space, registration.points_to_template, registration.points_to_scan)


def _template_space(template: TemplateFiles | None) -> TemplateSpace:
    if template is None:
        return TemplateSpace("MNI")
    target = _load_target(template)
    name = "MNI" if "MNI" in template.image.name.upper() else "template coordinates"
    return TemplateSpace.from_brain_mask(name, target.image.with_data(target.mask), target.scale)


@lru_cache(maxsize=1)
def _load_target(template: TemplateFiles | None) -> Template:
    if template is None:
        return load_model().template
    image, mask = (reference_volume(open_scan(p)).volume for p in (template.image, template.mask))
    try:
        return Template(image, mask)
    except RegistrationError as error:
        raise InputError(str(template.image), error.why.within("the template {text}")) from error


def _locate(
    event: Event, run_to_t1w: Array, mapping: _TemplateMapping, atlas: Atlas | None
) -> Event:
    if not event.position_mm:
        return event
    in_t1w = apply_transform(run_to_t1w, np.array(event.position_mm)[:, None])
    in_template = mapping.to_template(in_t1w)[:, 0]
    return event.with_location(describe_location(in_template, mapping.space, atlas))


def _measure_coverage(
    run: RunToNormalise, options: CheckOptions, mapping: _TemplateMapping, atlas: Atlas
) -> Coverage:
    positions_mm, region_sizes = atlas.samples
    in_run = apply_transform(np.linalg.inv(run.run_to_t1w), mapping.to_t1w(positions_mm))
    mean, tsnr = _mean_and_tsnr(run, options)
    return measure_coverage(atlas.names, in_run, region_sizes, mean, automatic_mask(mean), tsnr)


def _mean_and_tsnr(run: RunToNormalise, options: CheckOptions) -> tuple[Volume, Array | None]:
    """Read a run's mean and tSNR maps, or compute them again if they were not written."""
    mean_file, tsnr_file = (names.bold_map(run.stem, name) for name in ("mean", "tsnr"))
    if mean_file in run.record.outputs:
        has_tsnr = tsnr_file in run.record.outputs
        tsnr = _read_volume(options.out_dir / tsnr_file).data if has_tsnr else None
        return _read_volume(options.out_dir / mean_file), tsnr
    scan = open_scan(options.bids_dir / run.record.image, run.record.image)
    settings = TemporalSettings(estimate_motion=False, scratch=options.scratch)
    maps = compute_temporal_metrics(scan, settings).maps
    return Volume(maps["mean"], scan.affine), maps.get("tsnr")


def _read_volume(path: Path) -> Volume:
    """Read the scaled values of an image's first volume, in its storage order."""
    scan = open_scan(path)
    return Volume(scan.take([0])[0] * float(scan.slope) + float(scan.intercept), scan.affine)
