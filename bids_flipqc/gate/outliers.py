"""Images whose geometry stands out from that of their like."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import names
from bids_flipqc.dataset.records import Acquisition, Record
from bids_flipqc.findings import found
from bids_flipqc.gate.model import Located

# Iglewicz and Hoaglin's limit for the modified z-score.
OUTLIER_Z = 3.5
# A value stands out when at least this share, and this many, of the images agree on another.
_MAJORITY, _MIN_AGREEING = 0.7, 3
# Operators tilt slices by eye, so small differences are the rule.
_MIN_OBLIQUITY_DEGREES = 15.0
_TRAITS: dict[Code, tuple[str, Callable[[Acquisition], str | None]]] = {
    Code.ORIENTATION_OUTLIER: ("storage order", lambda scan: scan.orientation),
    Code.VOXEL_SIZE_OUTLIER: (
        "voxel size in mm",
        lambda scan: " x ".join(f"{size:.2g}" for size in sorted(scan.voxel_size_mm)),
    ),
    Code.MATRIX_OUTLIER: ("matrix", lambda scan: " x ".join(map(str, sorted(scan.matrix)[::-1]))),
}


def robust_z(values: Array) -> Array:
    deviations = np.abs(values - np.median(values))
    # When most values are equal the median deviation is 0, and the mean one stands in.
    spread = 1.4826 * np.median(deviations) or 1.2533 * deviations.mean()
    return np.asarray(deviations / spread if spread > 0 else deviations)


def geometry_outliers(records: list[Record]) -> Iterator[Located]:
    """Images are of one kind when they share all of their name but participant, session and run."""
    kinds: dict[str, dict[str, Acquisition]] = defaultdict(dict)
    for record in records:
        if record.acquisition:
            kinds[names.protocol_of(record.image)][record.image] = record.acquisition
    for kind, scans in kinds.items():
        for code, (trait, value_of) in _TRAITS.items():
            values = {image: value for image, scan in scans.items() if (value := value_of(scan))}
            usual, count = (Counter(values.values()).most_common(1) or [("", 0)])[0]
            if count >= max(_MIN_AGREEING, _MAJORITY * len(values)):
                for image in (image for image, value in values.items() if value != usual):
                    message = (
                        f"Its {trait} is {values[image]}, where {count} of {len(values)} "
                        f"{kind} images have {usual}."
                    )
                    yield Located(image, found(code, message))
        yield from _obliquity_outliers(kind, scans)


def _obliquity_outliers(kind: str, scans: dict[str, Acquisition]) -> Iterator[Located]:
    tilts = {
        i: scan.obliquity_degrees for i, scan in scans.items() if scan.obliquity_degrees is not None
    }
    if len(tilts) <= _MIN_AGREEING:
        return
    values = np.array(list(tilts.values()))
    usual = np.median(values)
    # With few images even a lone tilted one has a modest z, so equal others count as well.
    odd = (robust_z(values) > OUTLIER_Z) | (np.mean(values == usual) >= _MAJORITY)
    for (image, tilt), stands_out in zip(tilts.items(), odd, strict=True):
        if stands_out and abs(tilt - usual) > _MIN_OBLIQUITY_DEGREES:
            message = (
                f"It is {tilt:g} degrees oblique, where the median of {kind} images is {usual:.3g}."
            )
            yield Located(image, found(Code.OBLIQUITY_OUTLIER, message))
