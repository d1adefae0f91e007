"""From a derivative to its record: find its parent, and test the two for a flip.

Labels are fitted to their parent's edges, and any other image with anatomy is registered to a raw
one. The record is that of an exempt image, so that it is evidence for nothing but itself.
"""

import logging
import posixpath
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from bids_flipqc.bids import names, suffixes
from bids_flipqc.bids.index import BIDSImage, is_image
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.base import StepResult
from bids_flipqc.checks.flip.figures import flip_figures
from bids_flipqc.checks.flip.result import DECIDED_VERDICTS, shares_axes
from bids_flipqc.checks.images import compare_images, load_image, select_volumes
from bids_flipqc.checks.labels.content import is_label_image
from bids_flipqc.checks.labels.result import LabelResult
from bids_flipqc.checks.labels.step import LABELS, check_labels, in_same_space
from bids_flipqc.checks.record import Record
from bids_flipqc.files import read_json_object, require_file
from bids_flipqc.findings import Explanation, InputError, explain, make_finding
from bids_flipqc.image.reading import non_scalar_content, open_scan
from bids_flipqc.image.scan import Scan
from bids_flipqc.text import as_sentence
from bids_flipqc.workflow.pipeline import Participant, new_record, write_figures

logger = logging.getLogger(__name__)

_EXEMPTION = "a derivative is checked only against the image that it was made from"


def process_derivative(
    participant: Participant, image: BIDSImage, raw: Mapping[str, Record], others: Sequence[str]
) -> Record:
    """Check a derivative, given the results of the participant's raw images and its `others`."""
    path, files = image.path, participant.files
    inputs = [path, *participant.sidecars.paths_for(path)]
    for name in inputs:
        files.of(name)
    record = replace(new_record(image, participant), kind="derivative", exempt=_EXEMPTION)
    try:
        step = _check(participant, path, raw, others)
    except InputError as error:
        step = StepResult(findings=(error.finding,))
    except OSError:
        raise
    except Exception as error:
        logger.debug("while checking %s", path, exc_info=True)
        cause = f"could not be processed ({type(error).__name__}: {error})"
        step = StepResult(findings=(InputError(path, cause, Code.PROCESSING_FAILED).finding,))
    left_out = make_finding(Code.LEFT_OUT, explain("exempt", as_sentence(_EXEMPTION)))
    record = replace(record, findings=(*step.findings, left_out)).with_results(labels=step.result)
    return replace(
        record,
        options=settings_for_derivative(raw),
        inputs={name: files.of(name) for name in (*inputs, *step.inputs)},
        outputs=tuple(write_figures(participant.options, image, record, dict(step.figures))),
    )


def settings_for_derivative(raw: Mapping[str, Record]) -> dict[str, object]:
    """Return what a result depends on beside its inputs: a new raw image may be a better parent."""
    return {"parents": sorted(image for image, record in raw.items() if record.can_link)}


def _check(
    participant: Participant, path: str, raw: Mapping[str, Record], others: Sequence[str]
) -> StepResult[LabelResult]:
    file = participant.options.bids_dir / path
    require_file(file, path)
    if is_image(path) and (why := non_scalar_content(file, path)):
        return _undecided(explain("no_anatomy", "It cannot be checked: {why}.", why=why))
    scan = open_scan(file, path)
    sources = _sources(participant, path, [*raw, *others])
    usable = [image for image, record in raw.items() if record.can_link]
    ranked = sorted(usable, key=lambda image: _parent_rank(path, image, sources))
    if names.suffix_of(path) in suffixes.MASK_SUFFIXES or is_label_image(scan):
        step = _fit_labels(participant, scan, sources, ranked, others)
    elif suffixes.shows_anatomy(path):
        step = _register(participant, scan, ranked)
    else:
        text = "By its name it shows no anatomy, as a statistical map does not, so it has no check."
        return _undecided(explain("no_anatomy", text))
    errors = [each for each in scan.findings if each.severity == "error"]
    return replace(step, findings=(*step.findings, *errors))


def _sources(participant: Participant, path: str, images: Sequence[str]) -> list[str]:
    """Return the images that a derivative's sidecars name, by BIDS URI or by path."""
    named = ""
    for sidecar in participant.sidecars.paths_for(path):
        with suppress(InputError):
            fields = read_json_object(participant.options.bids_dir / sidecar, sidecar)
            named += str([fields.get(key) for key in ("Sources", "RawSources", "SpatialReference")])
    return [each for each in images if posixpath.basename(each) in named and each != path]


def _parent_rank(path: str, image: str, sources: Sequence[str]) -> tuple[object, ...]:
    """Sort key: the raw images that a derivative is likeliest to come from are first."""
    own = names.words_of(path) | set(path.replace("_", "/").split("/"))
    return (
        image not in sources,
        names.session_of(path) not in (None, names.session_of(image)),
        -len(own & {*names.words_of(image), image.split("/")[-2]}),
        suffixes.rank(image),
        image,
    )


def _fit_labels(
    participant: Participant,
    scan: Scan,
    sources: Sequence[str],
    ranked: Sequence[str],
    others: Sequence[str],
) -> StepResult[LabelResult]:
    root, folder = participant.options.bids_dir, posixpath.dirname(scan.name)
    space = names.entities_of(scan.name).get("space")
    siblings = [
        other
        for other in sorted(others, key=lambda other: _parent_rank(scan.name, other, sources))
        if posixpath.dirname(other) == folder and names.entities_of(other).get("space") == space
        if other != scan.name and suffixes.shows_anatomy(other)
    ]
    native = ranked if suffixes.is_native(scan.name) else []
    parents = [each for each in native if each in sources]
    parents += in_same_space(scan, [*native, *siblings, *ranked], root)
    # Labels may have been cropped or resampled, and still be in a raw image's world.
    step = check_labels(scan, dict.fromkeys(parents or native[:1]), root, participant.cache)
    assert step.result is not None
    is_in_dataset = is_image(scan.name) and not scan.name.startswith("../")
    is_of_pipeline = any(
        posixpath.dirname(other) == folder and "desc-preproc" in names.words_of(other)
        for other in others
    )
    if is_in_dataset and not (is_of_pipeline or names.is_derivative(step.result.parent or "")):
        return step
    findings = tuple(
        make_finding(Code.DERIVATIVE_MIRRORED, each.explanation)
        if each.code == Code.LABELS_MIRRORED
        else each
        for each in step.findings
    )
    result = replace(step.result, findings=findings, must_be_remade=True)
    return replace(step, result=result, findings=findings)


def _register(
    participant: Participant, scan: Scan, ranked: Sequence[str]
) -> StepResult[LabelResult]:
    """Run the flip check against the likeliest parent, and if need be the best reference."""
    if not ranked:
        why = explain("no_parent", "The participant has no raw image to check it against.")
        return _undecided(why)
    sidecars = participant.sidecars.read(scan.name, None)
    loaded = load_image(scan.name, scan, select_volumes(scan.name, scan, sidecars))
    references = tuple(dict.fromkeys([ranked[0], min(ranked, key=suffixes.rank)]))
    why = explain("no_parent", "The raw image to check it against cannot be read.")
    for parent in references:
        if (reference := participant.cache.load(parent)) is None:
            continue
        outcome = compare_images(loaded, reference, participant.options.cost)
        flip = outcome.result
        if flip.verdict in DECIDED_VERDICTS and shares_axes(flip):
            break
        template = "Its flip check against {parent:name} is inconclusive. {cause}"
        cause = flip.reason or "The two heads are turned far apart."
        why = explain("registration_inconclusive", template, parent=parent, cause=cause)
    else:
        return replace(_undecided(why), inputs=references)

    why = explain("agrees_with_parent", "Left and right agree with {parent:name}.", parent=parent)
    findings = []
    if flip.verdict == Verdict.DO_FLIP:
        template = "It is mirrored left to right relative to {parent:name}."
        why = explain("mirrored_to_parent", template, parent=parent)
        findings.append(make_finding(Code.DERIVATIVE_MIRRORED, why))
    result = replace(
        LabelResult.explained(parent, flip.verdict, why),
        evidence=flip.evidence,
        findings=tuple(findings),
        must_be_remade=True,
    )
    drawn = flip_figures(outcome, reference.underlay, oriented=loaded.image.geometry.oriented)
    figures = {LABELS.name: drawn["key"]} if "key" in drawn else {}
    return StepResult(result, result.findings, figures=figures, inputs=references)


def _undecided(why: Explanation) -> StepResult[LabelResult]:
    result = LabelResult.explained(None, Verdict.INCONCLUSIVE, why)
    return StepResult(replace(result, must_be_remade=True))
