"""Echoes of one run that do not go together."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import names
from bids_flipqc.dataset.records import Record
from bids_flipqc.findings import found
from bids_flipqc.gate.model import Located


def echo_mismatches(records: list[Record]) -> Iterator[Located]:
    """On each echo whose size is not that of most of its run's; in a tie, of the first."""
    runs: dict[str, dict[str, str]] = defaultdict(dict)
    for record in records:
        if record.acquisition and "_echo-" in record.image:
            scan = record.acquisition
            size = f"{scan.n_volumes} volumes of {' x '.join(map(str, scan.matrix))} voxels"
            runs[names.run_of(record.image)][record.image] = size
    for sizes in runs.values():
        [(usual, _)] = Counter(sizes.values()).most_common(1)
        other = next(image for image, size in sizes.items() if size == usual).rpartition("/")[2]
        for image, size in sizes.items():
            if size != usual:
                message = f"This echo has {size}, where {other} has {usual}."
                yield Located(image, found(Code.ECHO_MISMATCH, message))
