"""A run as the steps take it: flat volumes that can be gone through again and again."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.scan import Scan

# Squares of anything larger would overflow, and no scanner writes it.
_LARGEST = 1e100


@dataclass(frozen=True, kw_only=True)
class Stream:
    """Iterating gives each volume as stored, flat, with 0 for what is not finite.

    A true value is `stored * slope + intercept`. `numbers` are the volumes' places in the file.
    """

    stored: Callable[[Sequence[int]], Iterator[Array]]
    numbers: tuple[int, ...]
    shape: tuple[int, int, int]
    affine: Array
    dtype: np.dtype[Any]
    slope: float
    intercept: float

    @classmethod
    def of(cls, scan: Scan) -> "Stream":
        return cls(
            stored=scan.chosen_volumes,
            numbers=tuple(range(scan.n_volumes)),
            shape=scan.shape,
            affine=scan.affine,
            dtype=scan.dtype,
            slope=scan.slope,
            intercept=scan.intercept,
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Array]:
        return (flat for flat, _ in self.with_gaps())

    def with_gaps(self) -> Iterator[tuple[Array, Array | None]]:
        """Each volume, and where it is not finite, if anywhere."""
        for volume in self.stored(self.numbers):
            flat, bad = volume.T.reshape(-1), None
            if flat.dtype.kind == "f":
                with np.errstate(invalid="ignore"):
                    good = np.isfinite(flat) if flat.itemsize <= 4 else np.abs(flat) < _LARGEST
                if not good.all():
                    flat, bad = np.where(good, flat, 0), ~good
            yield flat, bad

    def only(self, numbers: Sequence[int]) -> "Stream":
        """The volumes at these places in the file, in rising order."""
        return replace(self, numbers=tuple(numbers))

    def true(self, stored: Array) -> Array:
        return stored.astype(np.float64) * self.slope + self.intercept

    def as_map(self, flat: Array) -> Array:
        return flat.reshape(self.shape, order="F")
