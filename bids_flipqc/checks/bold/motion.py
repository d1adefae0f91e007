"""Head motion parameters: their summary metrics, and reading them from other programs' files.

Motion parameters are an array (n_volumes, 6): translations in mm along x, y and z, then rotations
in radians about those axes. `realign` estimates them from the images.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.bold.result import (
    HUMAN_RADIUS_MM,
    MOTION_COLUMNS,
    Metrics,
    PartialResult,
)
from bids_flipqc.checks.bold.time_series import prepend_nan
from bids_flipqc.files import read_text
from bids_flipqc.findings import Explanation, InputError, explain
from bids_flipqc.tables import read_table
from bids_flipqc.text import pluralise

# MRIQC's threshold for `fd_num` and `fd_perc`.
FD_LIMIT_MM = 0.2
# The limits on relative motion that Williams and Lindner (2020) advise.
SMALL_MOVE_MM = 0.1
LARGE_MOVE_MM = 0.5

# No head moves this far in a scanner, so larger values mean that the columns were misread.
_MAX_TRANSLATION_MM = 1000.0
_MAX_ROTATION_RADIANS = 1.0
# A format matches the estimated motion when its `_mismatch` is under this.
_MAX_MISMATCH = 0.35
# It replaces the stated format when the mismatch of that is higher by this much.
_MIN_MISMATCH_MARGIN = 0.3
# With fewer volumes, some rotation of the axes makes any two tables agree.
_MIN_VOLUMES_TO_COMPARE = 10
# A head's rotations, as arc lengths, are about as large as its translations. Degrees read as
# radians make them 57 times as large, and swapped columns 2,500 times. Breathing can make them far
# smaller.
_PLAUSIBLE_ROTATION_TO_TRANSLATION = (1 / 30, 12.0)
# A file's scale is compared with the estimate's only if the two correlate this well, over this many
# differences, whose RMS in head radii is at least this.
_SCALE_MIN_CORRELATION = 0.75
_SCALE_MIN_DIFFERENCES = 19
_SCALE_MIN_RMS_RADII = 0.0003
# Scales that differ by this factor or more are reported.
_MAX_SCALE_RATIO = 2.2


@dataclass(frozen=True)
class Motion:
    """A run's motion parameters, its smallest voxel dimension, and the radius for arc lengths."""

    parameters: Array
    voxel_mm: float
    radius_mm: float = HUMAN_RADIUS_MM

    @property
    def displacements_mm(self) -> Array:
        """Each parameter's signed displacement from the first volume, shape (n_volumes, 6)."""
        return to_displacements_mm(self.parameters, self.radius_mm)

    @property
    def moves_mm(self) -> Array:
        """The largest change of any parameter since the previous volume, shape (n_volumes,)."""
        return np.asarray(np.abs(np.diff(self.displacements_mm, axis=0, prepend=0)).max(axis=1))

    @property
    def framewise_displacement_mm(self) -> Array:
        """The sum of the parameters' changes since the previous volume, shape (n_volumes - 1,)."""
        return np.asarray(np.abs(np.diff(self.displacements_mm, axis=0)).sum(axis=1))

    @property
    def large_moves(self) -> Array:
        """Whether each volume's move exceeds 0.5 mm or the voxel size, shape (n_volumes,)."""
        return np.asarray(self.moves_mm > min(LARGE_MOVE_MM, self.voxel_mm))

    @property
    def surface_displacement_mm(self) -> Array:
        """Roughly how far the brain's surface is from its median position, shape (n_volumes,)."""
        from_median = self.displacements_mm - np.median(self.displacements_mm, axis=0)
        translation_mm = np.linalg.norm(from_median[:, :3], axis=1)
        arc_mm = np.linalg.norm(from_median[:, 3:], axis=1)
        # The brain's surface lies about 1.5 sphere radii from its centre.
        return np.asarray(translation_mm + 1.5 * arc_mm)


def to_displacements_mm(parameters: Array, radius_mm: float) -> Array:
    """Convert motion parameters to displacements (n_volumes, 6) from the first row without NaN.

    Rotations become arc lengths on a sphere of `radius_mm`.
    """
    first = parameters[np.isfinite(parameters[:, 0]).argmax()]
    return np.asarray((parameters - first) * np.repeat([1, radius_mm], 3))


def measure_motion(motion: Motion) -> PartialResult:
    """Compute framewise displacement and absolute and relative motion, from two volumes or more."""
    absolute_mm = np.abs(motion.displacements_mm)
    relative_mm = np.abs(np.diff(motion.displacements_mm, axis=0))
    fd_mm, moves_mm = motion.framewise_displacement_mm, relative_mm.max(axis=1)
    fd_num = int((fd_mm > FD_LIMIT_MM).sum())
    metrics = Metrics(
        fd_mean=float(fd_mm.mean()),
        fd_num=fd_num,
        fd_perc=100 * fd_num / len(motion.parameters),
        motion_absolute_mean=float(absolute_mm.mean()),
        motion_absolute_max=float(absolute_mm.max()),
        motion_relative_mean=float(relative_mm.mean()),
        motion_relative_max=float(relative_mm.max()),
        moves_over_0p1mm=int((moves_mm > SMALL_MOVE_MM).sum()),
        moves_over_0p5mm=int((moves_mm > LARGE_MOVE_MM).sum()),
        moves_over_voxel=int((moves_mm > motion.voxel_mm).sum()),
    )
    series = dict(zip(MOTION_COLUMNS, motion.parameters.T, strict=True))
    series["framewise_displacement"] = prepend_nan(fd_mm)
    notes = []
    if motion.radius_mm != HUMAN_RADIUS_MM:
        notes.append(
            "Rotations are converted to arc lengths on a sphere with a radius of "
            f"{motion.radius_mm:g} mm."
        )
    return PartialResult(
        metrics=metrics, series=series, notes=tuple(notes), head_radius_mm=motion.radius_mm
    )


def fill_missing_motion(parameters: Array) -> Array:
    """Fill the rows of NaN, assuming that the head stayed still in volumes that do not show it.

    A missing row repeats the last known row before it, or else the first known row, or else is 0.
    """
    known = np.flatnonzero(np.isfinite(parameters[:, 0]))
    if not known.size:
        return np.zeros_like(parameters)
    last_known = np.searchsorted(known, np.arange(len(parameters)), side="right") - 1
    return np.asarray(parameters[known[np.maximum(last_known, 0)]])


@dataclass(frozen=True)
class MotionFormat:
    """The column order and units in which a program writes motion parameters.

    For each of trans_x to rot_z, `columns` gives the column of the file that holds it, and
    `factors` converts that to mm or radians.
    """

    name: str
    description: str
    columns: tuple[int, ...]
    factors: tuple[float, ...]

    def to_parameters(self, numbers: Array) -> Array:
        """Convert a file's numbers (n_volumes, 6) to motion parameters in mm and radians."""
        return np.asarray(numbers[:, self.columns] * self.factors)


_DEGREE = np.pi / 180
SPM = MotionFormat("SPM", "translations, then radians", (0, 1, 2, 3, 4, 5), (1.0,) * 6)
FSL = MotionFormat("FSL", "radians, then translations", (3, 4, 5, 0, 1, 2), (1.0,) * 6)
# AFNI writes the transform that undoes the motion, as roll, pitch, yaw, dS, dL, dP.
AFNI = MotionFormat(
    "AFNI", "degrees, then translations", (4, 5, 3, 1, 2, 0), (1, 1, -1, _DEGREE, _DEGREE, -_DEGREE)
)
HCP = MotionFormat(
    "HCP", "translations, then degrees", (0, 1, 2, 3, 4, 5), (1, 1, 1, _DEGREE, _DEGREE, _DEGREE)
)
# The commonest come first, and are preferred when nothing tells two formats apart.
MOTION_FORMATS = (SPM, FSL, AFNI, HCP)

_FORMAT_BY_EXTENSION = {".par": FSL, ".txt": SPM, ".tsv": SPM, ".1d": AFNI}
_SUPPORTED_FILES = "FSL's .par, SPM's rp_*.txt, AFNI's .1D or -dfile, or a confounds .tsv"
# 3dvolreg's -dfile has the volume's index, the six parameters, and two residuals.
_DFILE_COLUMNS = 9


@dataclass(frozen=True)
class MotionTable:
    """A motion file's numbers (n_volumes, 6), in its own column order and units.

    A row is NaN where the file has ``n/a``, as for a volume without excitation. `stated` is the
    format that the file's extension or layout implies, which is yet to be confirmed.
    """

    name: str
    numbers: Array
    stated: MotionFormat


def read_motion(path: Path, n_volumes: int) -> Array:
    """Read motion parameters as `read_motion_table` does, and trust the file's stated format."""
    table = read_motion_table(path, n_volumes)
    parameters = table.stated.to_parameters(table.numbers)
    if not _is_possible(parameters):
        raise InputError(
            str(path),
            f"has {_describe_extremes(parameters)}, which no head makes. Its extension must match "
            f"its format: {_SUPPORTED_FILES}",
        )
    return parameters


def read_motion_table(path: Path, n_volumes: int) -> MotionTable:
    """Read the six columns of one of the `_SUPPORTED_FILES`, without converting them.

    `InputError` is raised if the file is malformed, has another number of rows, or holds impossible
    motion in every known format.
    """
    name, extension = str(path), path.suffix.lower()
    stated = _FORMAT_BY_EXTENSION.get(extension)
    # The cells of each row, by line number.
    rows: dict[int, list[str]] = {}
    if extension == ".tsv":
        for line_number, row in read_table(path, name, MOTION_COLUMNS):
            rows[line_number] = [row[column].replace(",", ".") for column in MOTION_COLUMNS]
    else:
        for line_number, line in enumerate(read_text(path).split("\n"), 1):
            if cells := _split_line(line):
                rows[line_number] = cells
        if rows and all(_is_dfile_row(cells, t) for t, cells in enumerate(rows.values())):
            stated = AFNI
            rows = {line_number: cells[1:7] for line_number, cells in rows.items()}
    if stated is None:
        raise InputError(name, f"is not a known motion file: give {_SUPPORTED_FILES}")

    numbers = np.array([_parse_row(cells, name, line) for line, cells in rows.items()])
    if len(numbers) != n_volumes:
        raise InputError(
            name, f"has {len(numbers)} rows, but the run has {pluralise(n_volumes, 'volume')}"
        )
    if np.isnan(numbers).all():
        raise InputError(name, "holds no motion: every row is n/a")
    if not any(_is_possible(each.to_parameters(numbers)) for each in MOTION_FORMATS):
        extremes = _describe_extremes(stated.to_parameters(numbers))
        raise InputError(
            name, f"has {extremes}, and fits none of these formats: {_SUPPORTED_FILES}"
        )
    return MotionTable(path.name, numbers, stated)


def _split_line(line: str) -> list[str]:
    """Split a line into cells, ignoring comments and quotes, and allowing decimal commas."""
    text = line.partition("#")[0].replace('"', " ").replace(";", " ")
    cells = text.split()
    # If white space alone splits the line into a whole row, its commas are decimal separators.
    is_whole_row = len(cells) in (6, _DFILE_COLUMNS)
    if is_whole_row and not any(cell.endswith(",") for cell in cells):
        return text.replace(",", ".").split()
    return text.replace(",", " ").split()


def _is_dfile_row(cells: list[str], volume: int) -> bool:
    """Return whether these cells are the row of 3dvolreg's -dfile for this volume."""
    try:
        return len(cells) == _DFILE_COLUMNS and float(cells[0]) == volume
    except ValueError:
        return False


def _parse_row(cells: list[str], name: str, line: int) -> list[float]:
    """Convert six cells to finite numbers, or to NaN if all are n/a. Raises `InputError`."""
    if len(cells) != 6:
        raise InputError(name, f"line {line} has {len(cells)} columns, not 6")
    if set(cells) == {"n/a"}:
        return [np.nan] * 6
    try:
        numbers = [float(cell.replace("\N{MINUS SIGN}", "-")) for cell in cells]
    except ValueError:
        raise InputError(name, f"line {line} holds something that is not a number") from None
    if not np.isfinite(numbers).all():
        raise InputError(name, f"line {line} holds NaN or infinity")
    return numbers


def _is_possible(parameters: Array) -> bool:
    """Return whether a head in a scanner could have moved this far. NaN is ignored."""
    limits = np.repeat([_MAX_TRANSLATION_MM, _MAX_ROTATION_RADIANS], 3)
    return not (np.abs(parameters) > limits).any()


def _describe_extremes(parameters: Array) -> str:
    """Name the largest translation and the largest rotation, for a message."""
    largest = np.nanmax(np.abs(parameters), axis=0)
    return (
        f"translations of up to {largest[:3].max():.4g} mm and rotations of up to "
        f"{largest[3:].max():.3g} radians"
    )


@dataclass(frozen=True)
class ResolvedMotion:
    """The motion parameters of a file, converted from the format that fits it best.

    `warning`, a clause after the file's name, is set if its format or scale is not as stated.
    """

    parameters: Array
    warning: Explanation | None = None


def resolve_motion_format(
    numbers: Array, stated: MotionFormat, estimate: Array | None, radius_mm: float
) -> ResolvedMotion:
    """Decide which format a motion file's numbers (n_volumes, 6; no NaN) have, and convert them.

    The stated format is kept unless another matches the motion estimated from the run clearly
    better. If none matches, it is kept unless its rotations are out of proportion to its
    translations, which the head radius makes comparable.
    """
    candidates = [
        each for each in (stated, *MOTION_FORMATS) if _is_possible(each.to_parameters(numbers))
    ]
    differences = {
        each: _differences(each.to_parameters(numbers), radius_mm)
        for each in candidates or [stated]
    }
    estimated, mismatches = None, {}
    if estimate is not None and len(estimate) >= _MIN_VOLUMES_TO_COMPARE:
        estimated = _differences(estimate, radius_mm)
        mismatches = {each: _mismatch(differences[each], estimated) for each in differences}

    if mismatches and min(mismatches.values()) < _MAX_MISMATCH:
        best = min(mismatches, key=lambda each: mismatches[each])
        is_clearly_better = mismatches.get(stated, 1.0) > mismatches[best] + _MIN_MISMATCH_MARGIN
        chosen = best if is_clearly_better else stated
        reason_code = "other_format_matches_estimate"
        why_used = "which fits the motion estimated from the run."
    else:
        plausible = [each for each in differences if _has_plausible_proportions(differences[each])]
        chosen = plausible[0] if plausible else next(iter(differences))
        reason_code = "other_format_is_plausible"
        why_used = (
            "because only then are its rotations in proportion to its translations. Check that "
            "this is right."
        )

    warning = None
    if chosen != stated:
        warning = explain(
            reason_code,
            "is not in {stated_format}'s format ({stated_columns}). It is read as "
            "{used_format}'s ({used_columns}), " + why_used,
            stated_format=stated.name,
            stated_columns=stated.description,
            used_format=chosen.name,
            used_columns=chosen.description,
        )
    elif estimated is not None:
        warning = _check_scale(differences[stated], estimated)
    return ResolvedMotion(chosen.to_parameters(numbers), warning)


def _differences(parameters: Array, radius_mm: float) -> Array:
    """Return the changes between volumes in head radii, shape (2, n_volumes - 1, 3).

    The first axis separates translations from rotations.
    """
    differences = np.diff(parameters, axis=0)
    return np.array([differences[:, :3] / radius_mm, differences[:, 3:]])


def _aligned_inner_product(first: Array, second: Array) -> float:
    """Return the largest inner product of two arrays (n, 3) over all orthogonal changes of axes.

    Programs differ in the order and signs of their axes. The maximum is the nuclear norm, as in
    the orthogonal Procrustes problem.
    """
    return float(np.linalg.norm(first.T @ second, "nuc"))


def _mismatch(differences: Array, estimated: Array) -> float:
    """Compare two results of `_differences`: 0 for the same motion, 1 for unrelated motion."""
    energy = float(np.sum(differences**2) + np.sum(estimated**2))
    if energy == 0:
        return 1.0
    return 1 - 2 * sum(map(_aligned_inner_product, differences, estimated)) / energy


def _has_plausible_proportions(differences: Array) -> bool:
    """Return whether the median rotation is in a head's usual proportion to the translation."""
    translation, rotation = np.median(np.linalg.norm(differences, axis=2), axis=1)
    low, high = _PLAUSIBLE_ROTATION_TO_TRANSLATION
    return bool(translation == 0 or rotation == 0 or low < rotation / translation < high)


def _check_scale(differences: Array, estimated: Array) -> Explanation | None:
    """Return a warning if a file's motion follows the estimate, but at another scale."""
    file_translations, file_rotations = differences
    translations, rotations = estimated
    if len(rotations) < _SCALE_MIN_DIFFERENCES:
        return None

    def without_rotations(values: Array) -> Array:
        # Programs rotate about different centres, which mixes rotations into the translations.
        return np.asarray(values - rotations @ np.linalg.lstsq(rotations, values)[0])

    comparisons = {
        "translations": (without_rotations(file_translations), without_rotations(translations)),
        "rotations": (file_rotations, rotations),
    }
    for kind, (from_file, from_run) in comparisons.items():
        file_norm, run_norm = float(np.linalg.norm(from_file)), float(np.linalg.norm(from_run))
        inner_product = _aligned_inner_product(from_file, from_run)
        if (
            run_norm > _SCALE_MIN_RMS_RADII * np.sqrt(len(from_run))
            and inner_product > _SCALE_MIN_CORRELATION * file_norm * run_norm
            and not 1 / _MAX_SCALE_RATIO < file_norm / run_norm < _MAX_SCALE_RATIO
        ):
            return explain(
                "scale_differs_from_estimate",
                "has {parameters} that are {scale:.2g} times those estimated from the run. It may "
                "use other units, or the run may already have been realigned. It is used as it is.",
                parameters=kind,
                scale=file_norm / run_norm,
            )
    return None
