"""Ways to make a pair of scans harder without changing which side is which."""

import numpy as np
from nibabel import orientations
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_flipqc.align import poses
from bids_flipqc.align.interpolation import resample
from bids_flipqc.image import masks
from bids_flipqc.image.head import Head, brain_mask
from bids_flipqc.image.volume import Volume, transform

SLAB_MM = 40.0
SLAB_AXES = {
    "axial": np.eye(3),
    "coronal": Rotation.from_euler("x", 90, degrees=True).as_matrix(),
    "oblique": Rotation.from_euler("xy", (35, 15), degrees=True).as_matrix(),
}

# Thinner slabs away from the brain's centre: their axes, and their offset in RAS mm.
OUTER_SLAB_MM = 30.0
OUTER_SLABS = {
    "upper": (SLAB_AXES["axial"], (0, 0, 35)),
    "occipital": (SLAB_AXES["coronal"], (0, -55, 0)),
    "lateral": (Rotation.from_euler("y", 90, degrees=True).as_matrix(), (35, 0, 0)),
}


def mirrored(volume):
    """Voxels reversed along the left-right axis under the same header."""
    axis = np.abs(volume.affine[0, :3] / volume.voxel_size_mm).argmax()
    return volume.with_data(np.flip(volume.data, axis))


def header_mirrored(volume):
    """The same voxels under a header whose x is negated."""
    return Volume(volume.data, poses.MIRROR_X @ volume.affine)


def reordered(volume, rng):
    change = np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)])
    affine = volume.affine @ orientations.inv_ornt_aff(change, volume.data.shape)
    return Volume(orientations.apply_orientation(volume.data, change), affine)


def displaced(volume, rng, degrees, shift_mm):
    """The header turned about the grid's centre and shifted, each in a random direction."""
    axis, direction = (v / np.linalg.norm(v) for v in rng.normal(size=(2, 3)))
    centre = transform(volume.affine, (np.array(volume.data.shape)[:, None] - 1) / 2)[:, 0]
    turn = poses.pose(poses.rotation(axis * np.radians(degrees)), centre + direction * shift_mm)
    return Volume(volume.data, turn @ poses.translation(-centre) @ volume.affine)


def origin_lost(volume):
    return Volume(volume.data, poses.pose(volume.affine[:3, :3]))


def scaled(volume, factor):
    return Volume(volume.data, poses.pose(np.eye(3) * factor) @ volume.affine)


def brain_centre(volume):
    brain = brain_mask(volume, Head(volume).scale)
    return brain.positions(brain.data).mean(axis=1)


def slab(volume, centre, axes, thickness_mm=SLAB_MM):
    """A slab through `centre`, acquired anew: its third axis is the last column of `axes`."""
    sizes = np.sort(volume.voxel_size_mm)
    shape = np.round(np.array([240, 240, thickness_mm]) / sizes).astype(int)
    affine = poses.pose(axes * sizes, centre - (axes * sizes) @ (shape - 1) / 2)
    return Volume(resample(volume, affine, tuple(shape)), affine)


def _tissue_level(volume):
    return 2 * masks.clip_level(volume.data)


def noisy(volume, rng, share):
    """Rician noise whose SD is this share of the tissue's intensity."""
    real, imaginary = rng.normal(0, share * _tissue_level(volume), (2, *volume.data.shape))
    return volume.with_data(np.hypot(volume.data + real, imaginary).astype(np.float32))


def biased(volume, rng, strength):
    """A smooth field whose logarithm has this SD."""
    coarse = rng.normal(size=(4, 4, 4))
    field = ndimage.zoom(coarse, np.array(volume.data.shape) / 4, order=2)
    return volume.with_data((volume.data * np.exp(strength * field / field.std())).astype("f4"))


def blurred(volume, _rng, fwhm_mm):
    return volume.blurred(fwhm_mm)


def faded(volume, rng, kept):
    """Only this share of the contrast within the tissue is kept, under 2% noise."""
    tissue = masks.tissue_mask(volume, Head(volume).scale)
    flat = masks.blurred_within(volume, tissue, 30.0)
    data = np.where(tissue, flat + kept * (volume.data - flat), volume.data)
    return noisy(volume.with_data(data), rng, 0.02)


def symmetric(volume, reflection):
    """The mean of a volume and its image under a reflection of the world."""
    other = resample(volume, reflection @ volume.affine, volume.data.shape)
    return volume.with_data((volume.data + other) / 2)


def nearest_reflection(almost, near):
    """The exact reflection that most resembles a 4 x 4 matrix about a point."""
    linear = almost[:3, :3]
    normal = np.linalg.eigh(linear + linear.T)[1][:, 0]
    on_plane = (near + transform(almost, near[:, None])[:, 0]) / 2
    return poses.pose(np.eye(3) - 2 * np.outer(normal, normal), 2 * (on_plane @ normal) * normal)
