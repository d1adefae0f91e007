"""Checking and repairing a whole BIDS dataset."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_flipqc.api.common import as_paths
from bids_flipqc.bids import names
from bids_flipqc.bids.index import participant_of
from bids_flipqc.bids.layout import Selection, read_filter_file
from bids_flipqc.bids.templates import find_template
from bids_flipqc.checks.dicom.folders import find_dicom_folders
from bids_flipqc.checks.flip.result import COSTS
from bids_flipqc.checks.regions.files import find_atlas
from bids_flipqc.display import Displayed
from bids_flipqc.exits import FatalError
from bids_flipqc.files import scratch_folder
from bids_flipqc.findings import InputError
from bids_flipqc.gate.flags import CATEGORIES, Gate
from bids_flipqc.gate.reviews import Reviews, read_reviews
from bids_flipqc.repair.plan import RepairResult
from bids_flipqc.repair.run import run_repair
from bids_flipqc.report.export import worst_key_figures
from bids_flipqc.report.group_files import group_tables
from bids_flipqc.report.summary import overall_answer
from bids_flipqc.workflow import executors
from bids_flipqc.workflow.levels import require_inputs, run_levels
from bids_flipqc.workflow.options import Options

if TYPE_CHECKING:
    import pandas as pd

PathLikeStr = str | os.PathLike[str]
Labels = str | int | Iterable[str | int] | None


@dataclass(frozen=True)
class ImageSummary:
    """One row of ``group_images.tsv``.

    Attributes
    ----------
    image : str
        The path relative to the dataset.
    status : {"verified", "flagged", "unverified", "exempt"}
    reason : str
        The evidence for the status, in words.
    verdict : str or None
        Of its flip check.
    reference : str or None
        The image that it was compared with.
    properties : dict of str to str
        "pass", "fail", "unknown" or "n/a" under ``consistency``, ``laterality``, ``orientation``,
        ``identity`` and ``gradients``.
    laterality_basis : str or None
        What a decided laterality rests on, such as "anatomy" or "review".
    reference_of : tuple of str
        The images that were checked against it.
    checksum : str or None
        Its SHA-256, if its result is current.
    """

    image: str
    status: str
    reason: str
    verdict: str | None
    reference: str | None
    properties: dict[str, str] = field(hash=False)
    laterality_basis: str | None = field(default=None, compare=False)
    reference_of: tuple[str, ...] = field(default=(), compare=False, repr=False)
    checksum: str | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class FlagSummary:
    """Something that the release gate can fail on.

    Attributes
    ----------
    image : str or None
        None for a flag on the whole dataset.
    code : str
        A verdict or the code of a finding.
    category : str
        The worst category of ``--fail-on`` that it belongs to.
    message : str
    accepted : bool
        Whether a review lets it pass.
    """

    image: str | None
    code: str
    category: str
    message: str
    accepted: bool


@dataclass(frozen=True, repr=False)
class DatasetSummary(Displayed):
    """The result of `check_dataset`. The first three attributes are as in ``group_summary.json``.

    Attributes
    ----------
    verified : bool
        Whether ``--release`` would pass. Gate a release on this.
    fit_to_release : bool
        Whether ``--strict`` would pass, and no flag of a category in ``fail_on`` is open. It can be
        true while `verified` is false, as it needs no evidence for an image.
    answer : str
        The result in one line.
    images : dict of str to ImageSummary
        Every image, by its path relative to the dataset.
    flags : tuple of FlagSummary
        The worst first.
    report : Path
        The group page.
    """

    fit_to_release: bool
    verified: bool
    answer: str
    images: dict[str, ImageSummary]
    flags: tuple[FlagSummary, ...]
    report: Path

    _shown = ("verified", "images", "flags", "report")

    def to_dataframe(self) -> "pd.DataFrame":
        """Return the table of images.

        Returns
        -------
        pandas.DataFrame
            A row for each image, with the columns of ``group_images.tsv``. A property keeps its
            result "n/a" as text, and any other absent value is missing.
        """
        # It takes half a second to import.
        import pandas as pd

        rows = [
            asdict(each)
            | each.properties
            | {
                "participant_id": participant_of(each.image),
                "reference_of": ", ".join(each.reference_of) or None,
            }
            for each in self.images.values()
        ]
        return pd.DataFrame(rows, columns=list(group_tables()[names.GROUP_IMAGES]))

    def _remarks(self) -> Iterator[str]:
        yield self.answer
        for flag in self.flags:
            accepted = " (accepted)" if flag.accepted else ""
            yield f"{flag.image or 'dataset'}: {flag.code}{accepted}: {flag.message}"


def check_dataset(
    bids_dir: PathLikeStr,
    out_dir: PathLikeStr,
    *,
    participant_label: Labels = (),
    session_label: Labels = (),
    task_id: Labels = (),
    run_id: Labels = (),
    bids_filter_file: PathLikeStr | None = None,
    template: PathLikeStr | None = None,
    template_mask: PathLikeStr | None = None,
    atlas: PathLikeStr | None = None,
    dicom_dir: PathLikeStr | Iterable[PathLikeStr] = (),
    derivatives: PathLikeStr | Iterable[PathLikeStr] = (),
    reviews: PathLikeStr | None = None,
    fail_on: Labels = (),
    cost: str = "auto",
    fingerprints: bool = True,
    maps: bool = True,
    skip_bids_validation: bool = False,
    force: bool = False,
    nprocs: int | None = None,
    work_dir: PathLikeStr | None = None,
) -> DatasetSummary:
    """Run the participant level and then the group level, as ``bids-flipqc`` does.

    Participants are processed in child processes. On macOS and Windows, a script must therefore
    call this under ``if __name__ == "__main__":``. Nothing is printed; progress is logged.

    Parameters
    ----------
    bids_dir : path
        The dataset, which is only read.
    out_dir : path
        The folder for results and reports. Results in it that are up to date are reused.
    participant_label, session_label, task_id, run_id : str or iterable of str
        Check only these. The summary is still of the whole dataset, and an image without a result
        is a gap in it.
    bids_filter_file : path, optional
        JSON queries by suffix, as in fMRIPrep.
    template, template_mask : path, optional
        An asymmetric T1w template for children or animals, and its brain mask.
    atlas : path, optional
        A ``*_dseg.nii.gz`` in template space, whose regions' coverage is measured.
    dicom_dir : path or iterable of paths
        Folders or archives with the source DICOMs, against which every image is checked.
    derivatives : path or iterable of paths
        Derivatives datasets or FreeSurfer subjects folders, to check against the raw images.
    reviews : path, optional
        A table of reviewed flags.
    fail_on : str or iterable of str
        Further categories of flag that make the dataset unfit, such as "warning".
    cost : str
        As in `check_flip`.
    fingerprints : bool
        Whether to store and compare fingerprints, which trace swapped scans but can identify
        people.
    maps : bool
        Whether to write each BOLD run's maps as NIfTI files.
    skip_bids_validation : bool
        Whether to leave out the BIDS validator, where it is installed.
    force : bool
        Whether to compute results again that are up to date.
    nprocs : int, optional
        How many participants are processed at once. By default, the CPUs available.
    work_dir : path, optional
        The folder for temporary files, and for the index of the DICOMs.

    Returns
    -------
    DatasetSummary
        A fault in an image is reported here, and raises nothing.

    Raises
    ------
    InputError
        If a folder or a file given here cannot be used, or a label matches nothing.
    ValueError
        If an option is out of range.

    Examples
    --------
    After ``flipqc demo .``, which mirrors the run of ``sub-02``:

    >>> from bids_flipqc import check_dataset
    >>> summary = check_dataset("bids", "out", skip_bids_validation=True)
    >>> summary.verified
    False
    >>> run = summary.images["sub-02/func/sub-02_task-rest_bold.nii.gz"]
    >>> print(run.status, run.verdict, run.reference)
    flagged DO_FLIP sub-02/anat/sub-02_T1w.nii.gz
    """
    categories = tuple(each.strip() for text in _as_tuple(fail_on) for each in text.split(","))
    if unknown := [category for category in categories if category not in CATEGORIES]:
        raise ValueError(f"fail_on must be among {', '.join(CATEGORIES)}, not {unknown[0]!r}")
    if cost not in COSTS:
        raise ValueError(f"cost must be one of {', '.join(COSTS)}, not {cost!r}")
    if nprocs is not None and not (isinstance(nprocs, Integral) and nprocs >= 1):
        raise ValueError(f"nprocs must be a whole number of at least 1, not {nprocs!r}")
    if template_mask and not template:
        raise ValueError("template_mask needs a template")
    options = make_options(
        bids_dir,
        out_dir,
        participant_label=participant_label,
        labels={"session": session_label, "task": task_id, "run": run_id},
        bids_filter_file=bids_filter_file,
        template=template,
        template_mask=template_mask,
        atlas=atlas,
        dicom_dir=dicom_dir,
        derivatives=derivatives,
        work_dir=work_dir,
        nprocs=nprocs,
        cost=cost,
        fingerprints=fingerprints,
        maps=maps,
        validate=not skip_bids_validation,
        force=force,
    )
    with _fatal_as_input_error(bids_dir):
        require_inputs(options, participant_level=True)
        assessment = run_levels(options, load_reviews(reviews), Gate(categories)).assessment
    assert assessment is not None
    answer = overall_answer(assessment, categories)
    return DatasetSummary(
        fit_to_release=answer.fit,
        verified=assessment.verified,
        answer=answer.line,
        images={
            each.image: ImageSummary(
                each.image,
                each.status,
                each.reason,
                each.verdict,
                each.reference,
                dict(each.properties.results()),
                basis.value if (basis := each.properties.laterality.basis) else None,
                each.reference_of,
                each.checksum,
            )
            for each in assessment.statuses
        },
        flags=tuple(
            FlagSummary(flag.image, flag.code, flag.category, flag.message, flag.accepted)
            for flag in assessment.flags
        ),
        report=options.out_dir / names.GROUP_PAGE,
    )._illustrated(worst_key_figures(options.out_dir, assessment))


def repair_dataset(
    bids_dir: PathLikeStr,
    out_dir: PathLikeStr,
    repaired_dir: PathLikeStr,
    *,
    reviews: PathLikeStr | None = None,
    dry_run: bool = False,
) -> RepairResult:
    """Write a corrected copy of each file whose fault is known, as ``flipqc repair`` does.

    Parameters
    ----------
    bids_dir : path
        The dataset, which is only read.
    out_dir : path
        Its results, from `check_dataset` or ``bids-flipqc``.
    repaired_dir : path
        Receives the copies, each at its path in the dataset. It must be new or empty.
    reviews : path, optional
        A table of reviewed flags. What it accepts is left as it is, and its answers are applied. By
        default, the reviews with which the group level last ran.
    dry_run : bool
        Whether only to find out what would be written.

    Returns
    -------
    RepairResult
        The files that were written, and those that were skipped, with the reasons.

    Raises
    ------
    InputError
        If a folder or the table of reviews cannot be used.

    Examples
    --------
    After ``flipqc demo .``, which mirrors the run of ``sub-02``:

    >>> from bids_flipqc import repair_dataset
    >>> change = repair_dataset("bids", "out", "repaired").changes[0]
    >>> print(change.action, change.file)
    mirror sub-02/func/sub-02_task-rest_bold.nii.gz
    """
    with _fatal_as_input_error(bids_dir):
        folders = Path(bids_dir), Path(out_dir), Path(repaired_dir)
        return run_repair(*folders, load_reviews(reviews) if reviews else None, dry_run)


def load_reviews(path: PathLikeStr | None) -> Reviews:
    """Read a table of reviews, if one is given."""
    return read_reviews(Path(path)) if path else Reviews()


def make_options(
    bids_dir: PathLikeStr,
    out_dir: PathLikeStr,
    *,
    participant_label: Labels,
    labels: dict[str, Labels],
    bids_filter_file: PathLikeStr | None,
    template: PathLikeStr | None,
    template_mask: PathLikeStr | None,
    atlas: PathLikeStr | None,
    dicom_dir: PathLikeStr | Iterable[PathLikeStr] | None = None,
    derivatives: PathLikeStr | Iterable[PathLikeStr] | None = None,
    work_dir: PathLikeStr | None,
    nprocs: int | None,
    mem_gb: float | None = None,
    **others: Any,
) -> Options:
    """Turn the arguments of `check_dataset` or a command into the options of a run.

    `labels` has the keys "session", "task" and "run". `others` are passed on to `Options`. Raises
    `InputError` if the filter file, the template or the atlas is missing or damaged.
    """
    prefixes = {"session": "ses-", "task": "task-", "run": "run-"}
    wanted = {entity: _bare_labels(given, prefixes[entity]) for entity, given in labels.items()}
    queries = read_filter_file(Path(bids_filter_file)) if bids_filter_file else {}
    return Options(
        bids_dir=Path(bids_dir).absolute(),
        out_dir=Path(out_dir).absolute(),
        participants=tuple(f"sub-{label}" for label in _bare_labels(participant_label, "sub-")),
        selection=Selection({entity: own for entity, own in wanted.items() if own}, queries),
        template=find_template(_absolute(template), _absolute(template_mask)),
        atlas=find_atlas(Path(atlas)) if atlas else None,
        dicom=find_dicom_folders(as_paths(dicom_dir), _absolute(work_dir), Path(out_dir)),
        derivatives=tuple(each.absolute() for each in as_paths(derivatives)),
        nprocs=nprocs or executors.available_cpus(),
        mem_gb=mem_gb or executors.available_memory_gb(),
        scratch=scratch_folder(_absolute(work_dir), Path(out_dir).absolute()),
        **others,
    )


def _absolute(path: PathLikeStr | None) -> Path | None:
    return Path(path).absolute() if path else None


def _as_tuple(given: Labels) -> tuple[str, ...]:
    if given is None:
        return ()
    return (str(given),) if isinstance(given, str | int) else tuple(map(str, given))


def _bare_labels(given: Labels, prefix: str) -> tuple[str, ...]:
    """Strip the prefix, and the slash that a shell adds when it completes a folder's name."""
    return tuple(label.rstrip("/").removeprefix(prefix) for label in _as_tuple(given))


@contextmanager
def _fatal_as_input_error(bids_dir: PathLikeStr) -> Iterator[None]:
    """Exit codes are for the commands, so Python callers get the one public error."""
    try:
        yield
    except FatalError as error:
        raise InputError(error.path or str(bids_dir), error.cause) from error
