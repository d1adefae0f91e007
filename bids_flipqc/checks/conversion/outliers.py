"""Images whose geometry differs from that of their protocol, or of their run's other echoes."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bids_flipqc.arrays import OUTLIER_Z, robust_z
from bids_flipqc.bids import names
from bids_flipqc.bids.acquisition import Acquisition
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import ImageFinding, explain, make_finding

# A value is an outlier when at least this fraction, and this number, of the images share another.
_MIN_AGREEING_FRACTION = 0.7
_MIN_AGREEING_IMAGES = 3
# Voxel sizes within this fraction of each other are the same setting, rounded differently.
_VOXEL_SIZE_TOLERANCE = 0.02
# The usual value is sought among this many of the most common ones.
_MAX_CANDIDATE_VALUES = 20
# Operators tilt the slices by eye, so smaller differences in obliquity are normal.
_MIN_OBLIQUITY_DIFFERENCE_DEGREES = 15.0


def _voxel_size(acquisition: Acquisition) -> tuple[float, ...]:
    return tuple(sorted(acquisition.voxel_size_mm))


def _matrix(acquisition: Acquisition) -> tuple[float, ...]:
    return tuple(sorted(acquisition.matrix, reverse=True))


# A storage order, or three sizes.
_Value = str | tuple[float, ...]

# For each finding, the name of the parameter and the value that is compared. Sizes are sorted, so
# that another storage order is reported only once.
_GEOMETRY_PARAMETERS: dict[Code, tuple[str, Callable[[Acquisition], _Value | None]]] = {
    Code.ORIENTATION_OUTLIER: ("storage order", lambda acquisition: acquisition.orientation),
    Code.VOXEL_SIZE_OUTLIER: ("voxel size in mm", _voxel_size),
    Code.MATRIX_OUTLIER: ("matrix", _matrix),
}


def geometry_outliers(records: Sequence[Record]) -> Iterator[ImageFinding]:
    """Find the images whose storage order, voxel size, matrix or obliquity is unusual.

    Each image is compared with the others of its protocol: those whose names differ from its name
    only in the participant, the session and the run.
    """
    by_protocol: dict[str, dict[str, Acquisition]] = defaultdict(dict)
    for record in records:
        if record.acquisition:
            by_protocol[names.protocol_of(record.image)][record.image] = record.acquisition
    for protocol, acquisitions in by_protocol.items():
        for code in _GEOMETRY_PARAMETERS:
            yield from _parameter_outliers(code, protocol, acquisitions)
        yield from _obliquity_outliers(protocol, acquisitions)


def _parameter_outliers(
    code: Code, protocol: str, acquisitions: dict[str, Acquisition]
) -> Iterator[ImageFinding]:
    """Yield the images whose value of one parameter differs from a value that most images share."""
    parameter, value_of = _GEOMETRY_PARAMETERS[code]
    values = {image: value for image, each in acquisitions.items() if (value := value_of(each))}
    if not values:
        return
    tolerance = _VOXEL_SIZE_TOLERANCE if code == Code.VOXEL_SIZE_OUTLIER else 0.0
    counts = Counter(values.values())
    n_alike = {
        candidate: sum(n for value, n in counts.items() if _are_alike(value, candidate, tolerance))
        for candidate, _ in counts.most_common(_MAX_CANDIDATE_VALUES)
    }
    usual, n_usual = max(n_alike.items(), key=lambda item: item[1])
    if n_usual < max(_MIN_AGREEING_IMAGES, _MIN_AGREEING_FRACTION * len(values)):
        return
    for image, value in values.items():
        if not _are_alike(value, usual, tolerance):
            why = explain(
                "differs_from_protocol",
                "Its {parameter} is {value}, where {n_usual} of {n_images} {protocol} images have "
                "{usual}.",
                parameter=parameter,
                value=_format_value(value),
                usual=_format_value(usual),
                n_usual=n_usual,
                n_images=len(values),
                protocol=protocol,
            )
            yield ImageFinding(image, make_finding(code, why))


def _are_alike(first: _Value, second: _Value, tolerance: float) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return first == second
    return all(math.isclose(a, b, rel_tol=tolerance) for a, b in zip(first, second, strict=True))


def _format_value(value: _Value) -> str:
    return value if isinstance(value, str) else " x ".join(f"{size:g}" for size in value)


def _obliquity_outliers(
    protocol: str, acquisitions: dict[str, Acquisition]
) -> Iterator[ImageFinding]:
    """Yield the images whose slices are tilted much more or less than the protocol's median."""
    obliquities = {
        image: acquisition.obliquity_degrees
        for image, acquisition in acquisitions.items()
        if acquisition.obliquity_degrees is not None
    }
    if len(obliquities) <= _MIN_AGREEING_IMAGES:
        return
    degrees = np.array(list(obliquities.values()))
    median = np.median(degrees)
    # Among few images even a single tilted one has a modest z-score, so it is also enough that
    # most of the images have exactly the same obliquity.
    most_are_equal = np.mean(degrees == median) >= _MIN_AGREEING_FRACTION
    is_outlier = (robust_z(degrees) > OUTLIER_Z) | most_are_equal
    is_outlier &= np.abs(degrees - median) > _MIN_OBLIQUITY_DIFFERENCE_DEGREES
    for (image, obliquity), outlier in zip(obliquities.items(), is_outlier, strict=True):
        if outlier:
            why = explain(
                "differs_from_protocol",
                "It is {obliquity_degrees:g} degrees oblique, where the median of {protocol} "
                "images is {median_degrees:.3g}.",
                obliquity_degrees=obliquity,
                median_degrees=median,
                protocol=protocol,
            )
            yield ImageFinding(image, make_finding(Code.OBLIQUITY_OUTLIER, why))


def echo_mismatches(records: Sequence[Record]) -> Iterator[ImageFinding]:
    """Find the echoes whose size is not their run's most common one, or in a tie the first's."""
    runs: dict[str, dict[str, tuple[int, tuple[int, ...]]]] = defaultdict(dict)
    for record in records:
        if record.acquisition and "_echo-" in record.image:
            size = record.acquisition.n_volumes, tuple(record.acquisition.matrix)
            runs[names.run_of(record.image)][record.image] = size
    for sizes in runs.values():
        [(usual_size, _)] = Counter(sizes.values()).most_common(1)
        usual_echo = next(image for image, size in sizes.items() if size == usual_size)
        for image, size in sizes.items():
            if size != usual_size:
                why = explain(
                    "echo_size_differs",
                    "This echo has {n_volumes:count volume} of {matrix:by} voxels, where "
                    "{other:name} has {other_n_volumes:count volume} of {other_matrix:by} voxels.",
                    n_volumes=size[0],
                    matrix=size[1],
                    other=usual_echo,
                    other_n_volumes=usual_size[0],
                    other_matrix=usual_size[1],
                )
                yield ImageFinding(image, make_finding(Code.ECHO_MISMATCH, why))
