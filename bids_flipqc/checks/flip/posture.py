"""Tell a head that is turned about the scanner's bore (z) from a header that mislabels its axes."""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.flip.comparison import Comparison, mirror_plane_normal
from bids_flipqc.checks.flip.verdict import is_decisive, is_registered
from bids_flipqc.registration.search import HandednessSearch
from bids_flipqc.registration.transforms import (
    MISORIENTED_DEGREES,
    nearest_orthogonal,
    rotation_matrix,
)

# A head may lie on either side, and a little beyond.
MAX_TURN_DEGREES = 115.0


def possible_turns_degrees(search: HandednessSearch, comparison: Comparison) -> list[float]:
    """Return each turn of the image's head with which both heads lie as a head can.

    A turn is a rotation about z, from facing +y. The midsagittal plane gives it only up to a half
    turn, so two heads on their sides leave two. There is none if the registration failed, or if no
    posture explains it.
    """
    winner = comparison.transforms[comparison.winner]
    orientation = nearest_orthogonal(winner)
    is_upright = orientation[2, 2] > np.cos(np.radians(MISORIENTED_DEGREES))
    if not (is_upright and (is_decisive(comparison) or is_registered(comparison))):
        return []
    left_right = search.left_right_direction(winner)
    if left_right is None:
        left_right = mirror_plane_normal(comparison.transforms)
    forward = np.cross([0, 0, 1], orientation.T @ left_right)
    turns = [(_turn(each), _turn(orientation @ each)) for each in (forward, -forward)]
    return [own for own, other in turns if max(abs(own), abs(other)) <= MAX_TURN_DEGREES]


def turn_matrix(degrees: float) -> Array:
    """Return the rotation (3, 3) about z that turns a head from facing +y."""
    return rotation_matrix(np.radians([0, 0, degrees]))


def _turn(forward: Array) -> float:
    return float(np.degrees(np.arctan2(-forward[0], forward[1])))
