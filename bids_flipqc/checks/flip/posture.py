"""Tell heads that are turned, tilted or nodded from a header that mislabels its axes."""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.flip.comparison import Comparison, mirror_plane_normal
from bids_flipqc.checks.flip.result import InconclusiveReason
from bids_flipqc.checks.flip.verdict import is_decisive, is_registered
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.registration.search import HandednessSearch, is_near_x
from bids_flipqc.registration.transforms import (
    MISORIENTED_DEGREES,
    X_AXIS,
    angle_between_degrees,
    axis_reflection,
    describe_axis_change,
    nearest_orthogonal,
    rotation_from_x,
    rotation_matrix,
    rotation_vector,
)

# A head may be rotated from the supine position by a quarter about any axis, and a little beyond.
_MAX_POSTURE_DEGREES = 115.0
# A wrong header changes the axes exactly, and a head lies that way only by chance. The further a
# head would have to be rotated, the less likely is a posture, so the tolerance is this fraction of
# the rotation: 11 degrees for a quarter turn, and 22 for a half.
_EXACT_FRACTION = 1 / 8
_NODS = rotation_matrix(np.radians(np.arange(0, 360, 5))[:, None] * X_AXIS)
_FACING_BACK = np.diag([-1, -1, 1])


def possible_rights(search: HandednessSearch, comparison: Comparison) -> list[Array]:
    """Return each direction (3,) of the image's right with which both heads lie as a head can.

    The midsagittal plane gives it only up to its sign, so two heads on their sides leave two. There
    is none if the registration failed, or if no posture explains it.
    """
    if not (is_decisive(comparison) or is_registered(comparison)):
        return []
    winner = comparison.transforms[comparison.winner]
    left_right = search.left_right_direction(winner)
    if left_right is None:
        left_right = mirror_plane_normal(comparison.transforms)
    # A pose has a head's right, anterior and superior as its columns. The nod is unknown.
    to_image = nearest_orthogonal(winner).T
    unmirror = axis_reflection(0) if comparison.mirrored_wins else np.eye(3)
    rights = []
    for facing in (np.eye(3), _FACING_BACK):
        reference_poses = rotation_from_x(left_right) @ facing @ _NODS
        image_poses = to_image @ reference_poses @ unmirror
        if any(map(_are_postures, reference_poses, image_poses)):
            rights.append(image_poses[0, :, 0])
    return rights


def _are_postures(*poses: Array) -> bool:
    return all(angle_between_degrees(pose, np.eye(3)) <= _MAX_POSTURE_DEGREES for pose in poses)


def explain_misoriented_axes(
    search: HandednessSearch, winner: Array, rights: list[Array]
) -> Explanation | None:
    """Explain that the winning transform (4, 4) shows mislabelled axes, or return None.

    `rights` are the `possible_rights`. If there are any, the header is blamed only for a nearly
    exact change of axes from a head that lies straight, and never for a turn about the bore.
    """
    change, rotation_degrees, residual = search.nearest_axis_change(winner)
    if rotation_degrees <= MISORIENTED_DEGREES or change[1, 1] == change[2, 2] == 1:
        return None
    why = explain(
        InconclusiveReason.AXES_MISORIENTED,
        "The image matches its reference only with {axis_change} (a rotation of "
        "{rotation_degrees:.0f} degrees). ",
        axis_change=describe_axis_change(change),
        rotation_degrees=rotation_degrees,
    )
    if not rights:
        return why.extend(
            "The axes of one of the two are mislabelled, so that one's left and right cannot be "
            "trusted."
        )
    residual_degrees = np.degrees(rotation_vector(residual))
    if change[0, 0] == 0:
        # Heads differ twice as much in their nod as otherwise, and here that is not the change.
        residual_degrees -= rights[0] * (rights[0] @ residual_degrees) / 2
    is_exact = np.linalg.norm(residual_degrees) < _EXACT_FRACTION * rotation_degrees
    is_one_straight = is_near_x(rights[0]) or is_near_x(nearest_orthogonal(winner) @ rights[0])
    if change[2, 2] == 1 or not (is_exact and is_one_straight):
        return None
    return why.extend(
        "Unless the heads really lay so, the axes of one of the two are mislabelled, and that "
        "one's left and right cannot be trusted."
    )
