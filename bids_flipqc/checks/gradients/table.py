"""Gradient tables: validation, axis flips and permutations, and the design matrix of a tensor fit.

The check needs only the anisotropic part of a diffusion tensor. That part is symmetric and
traceless, so it is stored as five coefficients in an orthonormal basis. A rotation or reflection
of the axes mixes the coefficients and preserves their dot products.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids.gradient_files import MAX_UNWEIGHTED_B, invalid_table_error
from bids_flipqc.checks.gradients.result import GradientReason, InconclusiveError
from bids_flipqc.findings import Explanation, explain

# Unit vectors that were rounded to one decimal stay within this of length 1.
_LENGTH_TOLERANCE = 0.1
# A table that encodes b-values in its vectors' lengths reaches the corners of a cube at most.
_MAX_LENGTH = 1.75
# Scanners report the b-values of one setting up to this fraction apart.
_SAME_B_TOLERANCE = 0.03
# No scanner adds more trace-weighted volumes than this at one b-value.
_MAX_TRACE_VOLUMES = 5

MIN_DIRECTIONS = 6
# Gradients that are closer than this count as one direction.
_SAME_DIRECTION_DEGREES = 5.0
# These bound time and memory. With 64 volumes, the evidence is limited by anatomy, not by noise.
_MAX_WEIGHTED_VOLUMES = 64
_MAX_B0_VOLUMES = 3
# In living brains, the contrast between directions grows with the b-value up to about this.
_FULL_CONTRAST_B = 1500.0
# A shell with less than this fraction of the best shell's contrast adds mostly noise.
_MIN_RELATIVE_CONTRAST = 0.3
# A shell holds the b-values up to this multiple of its lowest one.
_SHELL_WIDTH_RATIO = 1.15
# The design matrix of evenly spread directions has a condition number of 1 to 2.
_MAX_CONDITION_NUMBER = 8.0

_TENSOR_BASIS = np.array(
    [
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[1, 0, 0], [0, 1, 0], [0, 0, -2]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
    ]
) / np.sqrt([2, 6, 2, 2, 2]).reshape(5, 1, 1)


@dataclass(frozen=True)
class GradientTable:
    """A DWI's b-values (n_volumes,) in s/mm², and vectors (3, n_volumes) in the bvec frame."""

    b_values: Array
    vectors: Array

    @property
    def is_directional(self) -> Array:
        """A mask (n_volumes,) of the volumes that are weighted along one direction.

        It excludes the b=0 volumes and the trace-weighted volumes that scanners append. Scanners
        mark the latter with a zero vector, or with three equal components of 1 or more.
        """
        magnitudes = np.abs(self.vectors)
        is_zero = magnitudes.max(axis=0) <= 1e-6
        is_marker = (np.ptp(magnitudes, axis=0) == 0) & (magnitudes[0] > 0.99)
        # Beside other long vectors, (1, 1, 1) is the corner of a cube, and a true direction.
        if (self.lengths[~is_marker] > 1 + _LENGTH_TOLERANCE).any():
            is_marker &= self.lengths > _MAX_LENGTH
        return np.asarray((self.b_values > MAX_UNWEIGHTED_B) & ~is_zero & ~is_marker)

    @property
    def is_trace(self) -> Array:
        """A mask (n_volumes,) of the volumes that have a b-value but no direction."""
        return np.asarray((self.b_values > MAX_UNWEIGHTED_B) & ~self.is_directional)

    @property
    def lengths(self) -> Array:
        """The length of each vector, with shape (n_volumes,)."""
        # Unlike a sum of squares, hypot does not overflow on huge numbers.
        return np.asarray(np.hypot.reduce(self.vectors, axis=0))

    @property
    def is_scaled(self) -> bool:
        """Whether a gradient's vector is more than 10% from unit length."""
        return bool((np.abs(self.lengths[self.is_directional] - 1) > _LENGTH_TOLERANCE).any())

    def without(self, volumes: list[int]) -> "GradientTable":
        """Return the table with some volumes marked as trace-weighted, which no fit uses."""
        b_values, vectors = self.b_values.copy(), self.vectors.copy()
        b_values[volumes], vectors[:, volumes] = b_values.max(), 0
        return GradientTable(b_values, vectors)

    def rescaled(self) -> "GradientTable":
        """Return the table with unit vectors, and b-values scaled by the squared lengths.

        Some scanners give one nominal b-value, and encode the lower shells in shorter vectors. A
        table that is not `is_scaled` is returned as it is.
        """
        if not self.is_scaled:
            return self
        lengths = np.where(self.is_directional | (self.lengths < 1), self.lengths, 1)
        unit_vectors = self.vectors * self.is_directional / np.maximum(lengths, 1e-6)
        return GradientTable(self.b_values * lengths**2, unit_vectors)


def validate_table(b_values: Array, vectors: Array, name: str) -> GradientTable:
    """Return the table as stored, with 0 for NaN or infinity in the vector of a b=0 volume.

    Raise `InputError` on the file `name` if a weighted volume's vector is not finite, is too long
    to encode a b-value, or has no direction. A few trace-weighted volumes per shell are allowed.
    """
    is_weighted = b_values > MAX_UNWEIGHTED_B
    not_finite = is_weighted & ~np.isfinite(vectors).all(axis=0)
    if not_finite.any():
        raise invalid_table_error(name, f"has NaN or infinity for {_name_volumes(not_finite)}")

    table = GradientTable(b_values, np.nan_to_num(vectors, posinf=0, neginf=0))
    too_long = table.is_directional & (table.lengths > _MAX_LENGTH)
    if too_long.any():
        longest = table.lengths[too_long].max()
        cause = f"has vectors far from unit length (up to {longest:.3g})"
        raise invalid_table_error(name, f"{cause} for {_name_volumes(too_long)}")

    rescaled = table.rescaled()
    if table.is_scaled and not rescaled.is_directional.any():
        cause = f"has vectors far from unit length (at most {table.lengths.max():.3g})"
        raise invalid_table_error(name, cause)
    if rescaled.is_trace.any():
        # A series that has no direction at all is a trace image only if no b-value is repeated.
        max_traces = _MAX_TRACE_VOLUMES if rescaled.is_directional.any() else 1
        settings = assign_shells(b_values[rescaled.is_trace], 1 + _SAME_B_TOLERANCE)
        if np.bincount(settings).max() > max_traces:
            cause = "has a zero vector, or no direction, for the diffusion-weighted"
            raise invalid_table_error(name, f"{cause} {_name_volumes(rescaled.is_trace)}")
    return table


def changes_due_to_mirroring(axis_codes: Iterable[str]) -> set[str]:
    """Return the changes that a correct bvec file seems to need when its image is mirrored.

    A mirrored header makes the first row seem negated, by FSL's convention for bvecs. Mirrored
    voxels do so for the row of the left-right axis in `axis_codes`, such as ``"LAS"``.
    """
    negated_row = ("-x,y,z", "x,-y,z", "x,y,-z")
    left_right_axis = next((axis for axis, code in enumerate(axis_codes) if code in "LR"), 0)
    return {negated_row[0], negated_row[left_right_axis]}


def why_too_few_directions(n_directions: int, *, counted: bool = True) -> Explanation | None:
    """Say that a series has too few distinct directions for the check, if it has.

    Unless it was `counted` in a usable table, the number is only an upper limit.
    """
    if n_directions >= MIN_DIRECTIONS:
        return None
    return explain(
        GradientReason.TOO_FEW_DIRECTIONS,
        "too few diffusion directions ("
        + ("" if counted else "at most ")
        + "{n_directions}; a tensor fit needs {min_directions})",
        n_directions=n_directions,
        min_directions=MIN_DIRECTIONS,
    )


def _name_volumes(selected: Array) -> str:
    """Name the volumes that a mask selects, as in "volume 3 and 2 more"."""
    first, *others = np.flatnonzero(selected)
    return f"volume {first} and {len(others)} more" if others else f"volume {first}"


def bvec_to_world(affine: Array) -> Array:
    """Return the matrix (3, 3) from the bvec frame to RAS directions, given the DWI's affine.

    In BIDS, as in FSL, a bvec file's rows follow the image's voxel axes, except that the first
    row is negated when the affine's determinant is positive.
    """
    voxel_axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    first_row_sign = -1 if np.linalg.det(voxel_axes) > 0 else 1
    return np.asarray(voxel_axes * [first_row_sign, 1, 1])


def _list_changes() -> tuple[str, ...]:
    """List each permutation of the axes, with no axis negated and with each one negated."""
    changes = []
    for axes in itertools.permutations("xyz"):
        changes.append(",".join(axes))
        for negated in axes:
            changes.append(",".join(f"-{axis}" if axis == negated else axis for axis in axes))
    return tuple(changes)


# The 24 axis flips and permutations, starting with "x,y,z". Diffusion weighting does not depend
# on a gradient's sign, so negating two axes is the same as negating the third.
CHANGES = _list_changes()


def change_matrix(change: str) -> Array:
    """Return the signed permutation (3, 3) that applies a change, such as "y,-x,z", to vectors."""
    matrix = np.zeros((3, 3))
    for row, signed_axis in enumerate(change.split(",")):
        matrix[row, "xyz".index(signed_axis[-1])] = -1 if signed_axis.startswith("-") else 1
    return matrix


def direction_tensors(vectors: Array) -> Array:
    """Return the traceless part (n, 5) of the outer product of each vector (n, 3), made unit."""
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.asarray(np.einsum("aij,ni,nj->na", _TENSOR_BASIS, units, units))


def tensor_rotation(matrix: Array) -> Array:
    """Return the matrix (5, 5) that does to a tensor what an orthogonal (3, 3) does to vectors."""
    return np.asarray(np.einsum("aij,bij->ab", _TENSOR_BASIS, matrix @ _TENSOR_BASIS @ matrix.T))


def principal_directions(tensors: Array) -> Array:
    """Return the principal eigenvectors (..., 3) of tensors (..., 5), with arbitrary signs."""
    _, eigenvectors = np.linalg.eigh(np.tensordot(tensors, _TENSOR_BASIS, axes=1))
    return np.asarray(eigenvectors[..., -1])


@dataclass(frozen=True)
class TensorDesign:
    """The volumes that the tensor fit uses, and its linear model.

    `weighted_volumes` (n,) are rising indices into the series, and `shells` (n,) count from the
    lowest b-value. `matrix` (n, 5) times a tensor in the bvec frame is each volume's log
    attenuation relative to its shell's mean. `b0_volumes`, if any, serve only to mask the tissue.
    """

    weighted_volumes: Array
    shells: Array
    matrix: Array
    n_directions: int
    b0_volumes: Array


def design_tensor_fit(table: GradientTable) -> TensorDesign:
    """Select up to 64 diffusion-weighted volumes, and build their design matrix.

    Shells with a low b-value are used only if the others do not determine a tensor. Raise
    `InconclusiveError` if the directions are too few or too unevenly spread.
    """
    directional = np.flatnonzero(table.is_directional)
    if why := why_too_few_directions(count_directions(table.vectors[:, directional].T)):
        raise InconclusiveError(why)

    contrast = np.minimum(table.b_values[directional], _FULL_CONTRAST_B)
    high_contrast = directional[contrast >= _MIN_RELATIVE_CONTRAST * contrast.max()]
    for volumes in (high_contrast, directional):
        design = _build_design(table, _subsample(volumes))
        condition_number = float(np.linalg.cond(design.matrix))
        if condition_number < _MAX_CONDITION_NUMBER:
            return design
    raise InconclusiveError(
        explain(
            "ill_conditioned_directions",
            "the diffusion directions do not determine a tensor (condition number "
            "{condition_number:.3g}; the limit is {max_condition_number:g}): no shell has enough "
            "of them, or they lie near one plane or cone",
            condition_number=condition_number,
            max_condition_number=_MAX_CONDITION_NUMBER,
        )
    )


def _build_design(table: GradientTable, volumes: Array) -> TensorDesign:
    """Build the design for some volumes, demeaning each shell and weighting it by its contrast."""
    b_values, vectors = table.b_values[volumes], table.vectors[:, volumes].T
    matrix = direction_tensors(vectors)
    shells = assign_shells(b_values)
    for shell in np.unique(shells):
        rows = shells == shell
        contrast = min(b_values[rows].mean() / _FULL_CONTRAST_B, 1.0)
        matrix[rows] = contrast * (matrix[rows] - matrix[rows].mean(axis=0))
    b0_volumes = np.flatnonzero(table.b_values <= MAX_UNWEIGHTED_B)[:_MAX_B0_VOLUMES]
    return TensorDesign(volumes, shells, matrix, count_directions(vectors), b0_volumes)


def _subsample(volumes: Array) -> Array:
    """Select at most `_MAX_WEIGHTED_VOLUMES` of the volumes, spread over the whole series."""
    # A fixed stride could alias with a repeated list of directions. The golden ratio cannot.
    order = np.argsort(np.arange(volumes.size) * (np.sqrt(5) - 1) / 2 % 1)
    return np.sort(volumes[order[:_MAX_WEIGHTED_VOLUMES]])


def assign_shells(b_values: Array, width_ratio: float = _SHELL_WIDTH_RATIO) -> Array:
    """Return the shell (n,) of each of one or more positive b-values, counted from the lowest.

    A shell holds the b-values up to `width_ratio` times its lowest one.
    """
    lower_bounds = [b_values.min()]
    for b_value in np.sort(b_values):
        if b_value > width_ratio * lower_bounds[-1]:
            lower_bounds.append(b_value)
    return np.asarray(np.searchsorted(lower_bounds, b_values, side="right") - 1)


def count_directions(vectors: Array) -> int:
    """Count the distinct directions among nonzero vectors (n, 3). Opposite vectors count once."""
    remaining = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    max_cosine = np.cos(np.radians(_SAME_DIRECTION_DEGREES))
    count = 0
    while len(remaining):
        remaining = remaining[np.abs(remaining @ remaining[0]) < max_cosine]
        count += 1
    return count
