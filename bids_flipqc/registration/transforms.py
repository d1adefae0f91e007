"""Construction and comparison of 4 x 4 transforms, and sets of rotations to search over."""

import itertools

import numpy as np

from bids_flipqc.arrays import Array

# The reflection about the plane x = 0, which swaps left and right.
MIRROR_X = np.diag([-1.0, 1.0, 1.0, 1.0])
X_AXIS = np.array([1.0, 0.0, 0.0])

# The derivatives (3, 3, 3) of a rotation matrix by the angles about x, y and z, at zero.
ROTATION_GENERATORS = np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)])

# A larger rotation may mean that the header mislabels the axes. Few heads are rotated this far,
# and the nearest permutation of the axes is then less than 30 degrees away.
MISORIENTED_DEGREES = 65.0

_AXIS_NAMES = ("left-right (x)", "anterior-posterior (y)", "inferior-superior (z)")


def affine_from(linear: Array, translation: Array | float = 0.0) -> Array:
    """Assemble affines (..., 4, 4) from linear parts (..., 3, 3) and translations (..., 3)."""
    matrices = np.zeros((*linear.shape[:-2], 4, 4))
    matrices[..., :3, :3] = linear
    matrices[..., :3, 3] = translation
    matrices[..., 3, 3] = 1
    return matrices


def translation_matrix(translation: Array) -> Array:
    """Return the affine matrix (4, 4) of a translation (3,)."""
    return affine_from(np.eye(3), translation)


def rotation_matrix(vectors: Array) -> Array:
    """Convert rotation vectors (..., 3) in radians to matrices (..., 3, 3), after Rodrigues."""
    angle = np.linalg.norm(vectors, axis=-1)[..., None, None]
    cross = np.einsum("...a,aij->...ij", vectors, ROTATION_GENERATORS)
    # Written with sinc, the formula needs no special case for an angle of 0.
    sinc, half_sinc = np.sinc(angle / np.pi), np.sinc(angle / (2 * np.pi))
    return np.asarray(np.eye(3) + sinc * cross + half_sinc**2 / 2 * cross @ cross)


def rotation_vector(matrix: Array) -> Array:
    """Convert a rotation (3, 3) by less than a half turn to its axis times its angle in radians."""
    axis_times_sine = (ROTATION_GENERATORS * matrix).sum(axis=(1, 2)) / 2
    return np.asarray(axis_times_sine / np.sinc(angle_between_degrees(matrix, np.eye(3)) / 180))


def axis_reflection(axis: int) -> Array:
    """Return the matrix (3, 3) that reverses one axis."""
    return np.diag(np.roll([-1.0, 1.0, 1.0], axis))


def reflection_normal(transforms: Array) -> Array:
    """Return the unit normals (..., 3) of the planes in which transforms (..., 4, 4) reflect."""
    linear = transforms[..., :3, :3]
    return np.asarray(np.linalg.eigh(linear + linear.mT)[1][..., 0])


def rotation_from_x(direction: Array, *, signed: bool = False) -> Array:
    """Return the least rotation (3, 3) that takes the x axis onto the line of a vector (3,).

    If `signed`, it takes +x the way that the vector points, which must not be -x.
    """
    unit = direction / np.copysign(np.linalg.norm(direction), 1 if signed else direction[0])
    angle = np.arccos(min(unit[0], 1))
    return rotation_matrix(np.cross(X_AXIS, unit) / np.sinc(angle / np.pi))


def nearest_orthogonal(matrix: Array) -> Array:
    """Return the orthogonal factor (3, 3) of the polar decomposition of a 3 x 3 or 4 x 4 matrix."""
    u, _, vt = np.linalg.svd(matrix[:3, :3])
    return np.asarray(u @ vt)


def angle_between_degrees(first: Array, second: Array) -> float:
    """Return the angle, from 0 to 180, between two rotations or two reflections (3, 3)."""
    cosine = ((first * second).sum() - 1) / 2
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def is_mirrored(transforms: Array) -> Array:
    """Return which (...) transforms (..., 3, 3) or (..., 4, 4) include a reflection."""
    return np.asarray(np.linalg.det(transforms) < 0)


def rms_distance_mm(first: Array, second: Array, second_moments: Array) -> Array:
    """Return the RMS distance (...) between a set of points under two transforms (..., 4, 4).

    `second_moments` (4, 4) is the mean outer product of the points, in homogeneous coordinates.
    """
    difference = first - second
    mean_square = ((difference @ second_moments) * difference).sum(axis=(-2, -1))
    return np.asarray(np.sqrt(np.abs(mean_square)))


def rotation_shell(inner_degrees: float, outer_degrees: float, step_degrees: float) -> Array:
    """Return evenly spaced rotations (k, 3, 3), about all axes, by angles in [inner, outer).

    The rotation vectors lie on a body-centred cubic lattice, so every rotation in the range is
    within 0.56 steps of the lattice.
    """
    n_steps = int(outer_degrees / step_degrees) + 1
    cube = np.array(list(itertools.product(range(-n_steps, n_steps + 1), repeat=3)), dtype=float)
    vectors = np.concatenate([cube, cube + 0.5]) * step_degrees
    angle = np.linalg.norm(vectors, axis=1)
    return rotation_matrix(np.radians(vectors[(angle >= inner_degrees) & (angle < outer_degrees)]))


def rotations_between_planes(source: Array, target: Array, step_degrees: float) -> Array:
    """Return evenly spaced rotations (k, 3, 3) that lay one plane on another, either way round.

    The planes are given by their normals (3,).
    """
    angles = np.radians(np.arange(0, 360, step_degrees))
    in_plane = rotation_matrix(angles[:, None] * X_AXIS)
    either_way = np.concatenate([in_plane, in_plane @ np.diag([-1, -1, 1])])
    return np.asarray(rotation_from_x(target) @ either_way @ rotation_from_x(source).T)


def signed_permutations() -> Array:
    """Return every way (48, 3, 3) to permute and reverse three axes, with the identity first."""
    return np.array(
        [
            np.eye(3)[list(order)] * signs
            for order in itertools.permutations(range(3))
            for signs in itertools.product((1, -1), repeat=3)
        ]
    )


def axis_permuted_rotations(rotations: Array) -> Array:
    """Combine small rotations (k, 3, 3) with each of the 23 that permute or reverse axes.

    A head whose header mislabels the axes lies near one of the results (23 * k, 3, 3).
    """
    permutations = signed_permutations()
    proper = permutations[~is_mirrored(permutations)]
    return np.asarray(rotations[:, None] @ proper[1:]).reshape(-1, 3, 3)


def describe_axis_change(permutation: Array) -> str:
    """Describe a signed permutation (3, 3) of the world axes in words. The identity gives ""."""
    source = np.abs(permutation).argmax(axis=1)
    permuted = [_AXIS_NAMES[axis] for axis in range(3) if source[axis] != axis]
    negated = [_AXIS_NAMES[axis] for axis in range(3) if permutation[axis, source[axis]] < 0]
    clauses = []
    if permuted:
        verb = "swapped" if len(permuted) == 2 else "interchanged"
        clauses.append(f"{' and '.join(permuted)} {verb}")
    if negated:
        clauses.append(f"{' and '.join(negated)} reversed")
    return ", and ".join(clauses)
