"""The stored measurements by which an image's sidecar is compared with those of other images."""

import base64
from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array

_STEP_MM = 0.1
_UNMEASURED = -128


@dataclass(frozen=True, kw_only=True)
class Distortion:
    """How far an EPI is displaced from its anatomical reference, along its phase-encoding axis.

    Attributes
    ----------
    declared : str
        The sidecar's ``PhaseEncodingDirection``.
    direction : tuple of float
        The same as a unit vector in the reference's world.
    shape, shifts
        A grid of cubes over the reference, and in Base64 a byte for each. See `shifts_mm`.
    """

    declared: str
    direction: tuple[float, ...]
    shape: tuple[int, ...]
    shifts: str

    @property
    def shifts_mm(self) -> Array:
        """Each cube's shift along `direction` at an adult's scale, or NaN if it is unmeasured."""
        steps = np.frombuffer(base64.b64decode(self.shifts), np.int8).reshape(self.shape)
        return np.where(steps == _UNMEASURED, np.nan, steps * _STEP_MM)


def encode_shifts(shifts_mm: Array) -> str:
    """Return `Distortion.shifts`. As numbers they would be most of a record."""
    steps = np.nan_to_num(np.rint(shifts_mm / _STEP_MM).clip(-127, 127), nan=_UNMEASURED)
    return base64.b64encode(steps.astype(np.int8).tobytes()).decode()


@dataclass(frozen=True, kw_only=True)
class Echo:
    """The sidecar's echo time of one of several echoes, and the mean intensity of the image."""

    time_s: float
    signal: float


@dataclass(frozen=True, kw_only=True)
class ContentResult:
    """What could be measured of one image."""

    echo: Echo | None = None
    distortion: Distortion | None = None
