"""Perturbations that make scans harder to check, for the accuracy benchmarks and the tests.

Each takes a `Volume` and returns a new one. Only `mirrored` and `header_mirrored` change which
side is left. Positions are world coordinates (RAS mm), and `rng` is a NumPy random generator.
"""

from dataclasses import dataclass

import numpy as np
from nibabel import orientations
from scipy import ndimage, sparse
from scipy.spatial.transform import Rotation

from bids_flipqc.image import masks
from bids_flipqc.image.masks import Head, brain_mask
from bids_flipqc.image.volume import Volume, apply_transform
from bids_flipqc.registration.interpolation import resample
from bids_flipqc.registration.transforms import (
    MIRROR_X,
    affine_from,
    reflection_normal,
    rotation_matrix,
    translation_matrix,
)

# Slabs through the brain's centre. The last column of each matrix is the slab's normal.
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

# Changes to the header and the storage order.


def mirrored(volume):
    """Reverse the voxels along the axis nearest to left-right, and keep the affine."""
    axis = np.abs(volume.affine[0, :3] / volume.voxel_size_mm).argmax()
    return volume.with_data(np.flip(volume.data, axis))


def header_mirrored(volume):
    """Negate the affine's x, and keep the voxels."""
    return Volume(volume.data, MIRROR_X @ volume.affine)


def reordered(volume, rng):
    """Store the same image with its voxel axes in a random order and direction."""
    change = np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)])
    affine = volume.affine @ orientations.inv_ornt_aff(change, volume.data.shape)
    return Volume(orientations.apply_orientation(volume.data, change), affine)


def displaced(volume, rng, degrees, shift_mm):
    """Rotate the affine about the grid's centre and translate it, each in a random direction."""
    axis, direction = (vector / np.linalg.norm(vector) for vector in rng.normal(size=(2, 3)))
    centre = apply_transform(volume.affine, (np.array(volume.data.shape)[:, None] - 1) / 2)[:, 0]
    rigid = affine_from(rotation_matrix(axis * np.radians(degrees)), centre + direction * shift_mm)
    return Volume(volume.data, rigid @ translation_matrix(-centre) @ volume.affine)


def turned(volume, degrees, about="z"):
    """Turn (z), tilt (y) or nod (x) the head, with its slices planned on it and a true header."""
    rotation = Rotation.from_euler(about, degrees, degrees=True).as_matrix()
    return Volume(volume.data, affine_from(rotation) @ volume.affine)


def turned_in_grid(volume, degrees, about="z"):
    """Rotate the head as `turned` does, inside a grid that keeps its axes and grows to hold it."""
    head = turned(Head(volume).volume, degrees, about)
    linear = volume.affine[:3, :3]
    corners = np.indices((2, 2, 2)).reshape(3, -1) * (np.array(head.data.shape)[:, None] - 1)
    voxels = np.linalg.solve(linear, apply_transform(head.affine, corners))
    affine = affine_from(linear, linear @ voxels.min(axis=1))
    return Volume(resample(head, affine, tuple(np.ptp(voxels, axis=1).astype(int) + 1)), affine)


def origin_lost(volume):
    """Set the affine's translation to zero."""
    return Volume(volume.data, affine_from(volume.affine[:3, :3]))


def scaled(volume, factor):
    """Multiply all lengths by a factor, to imitate a smaller species."""
    return Volume(volume.data, affine_from(np.eye(3) * factor) @ volume.affine)


# Changes to the field of view and the resolution.


def _brain_positions(volume):
    """Return the positions (3, n) of the voxels in the brain mask."""
    brain = brain_mask(volume, Head(volume).scale)
    return brain.world_coordinates(brain.data)


def brain_centre(volume):
    """Return the centroid (3,) of the brain mask."""
    return _brain_positions(volume).mean(axis=1)


def cerebrum_centre(volume):
    """Return the centroid of the mask's top 120 mm, as a T1w's mask can include neck and face."""
    positions = _brain_positions(volume)
    return positions[:, positions[2] > positions[2].max() - 120].mean(axis=1)


def slab(volume, centre, axes, thickness_mm=SLAB_MM):
    """Resample a 240 mm wide slab through `centre`, whose normal is the last column of `axes`."""
    voxel_mm = np.sort(volume.voxel_size_mm)
    shape = np.round(np.array([240, 240, thickness_mm]) / voxel_mm).astype(int)
    affine = affine_from(axes * voxel_mm, centre - (axes * voxel_mm) @ (shape - 1) / 2)
    return Volume(resample(volume, affine, tuple(shape)), affine)


def hemisphere(volume, reflection, direction, beyond_mm):
    """Resample a sagittal slab that holds one hemisphere.

    Parameters
    ----------
    volume : Volume
    reflection : ndarray, shape (4, 4)
        The reflection of world coordinates about the midline.
    direction : ndarray, shape (3,)
        Points towards the hemisphere to keep.
    beyond_mm : float
        How far the slab reaches past the midline.
    """
    normal = reflection_normal(reflection)
    normal *= np.sign(normal @ direction)
    centre = cerebrum_centre(volume)
    on_midline = (centre + apply_transform(reflection, centre[:, None])[:, 0]) / 2
    axes = Rotation.align_vectors([normal], [np.sign(normal[0]) * np.eye(3)[0]])[0].as_matrix()
    width_mm = 90 + beyond_mm
    slab_centre = on_midline + normal * (width_mm / 2 - beyond_mm)
    return slab(volume, slab_centre, axes[:, [1, 2, 0]], width_mm)


def thick_slices(volume, rng, thickness_mm):
    """Simulate a clinical 2D scan: tilted slices with a 20% gap, most often axial."""
    axial, coronal, sagittal = (0, 0, 0), (90, 0, 0), (0, 90, 0)
    plane_degrees = (axial, coronal, sagittal)[rng.choice(3, p=(0.6, 0.2, 0.2))]
    tilt_degrees = rng.normal(0, (8, 3, 3))
    axes = Rotation.from_euler("xyz", plane_degrees + tilt_degrees, degrees=True).as_matrix()

    # Each slice is sampled as five thin ones, of which the last is the gap.
    n_thin = 5
    in_plane_mm = max(volume.voxel_size_mm.min(), 1.5)
    voxel_mm = np.array([in_plane_mm, in_plane_mm, 1.2 * thickness_mm / n_thin])
    n_slices = round(150 / (n_thin * voxel_mm[2]))
    shape = np.array([round(230 / in_plane_mm), round(230 / in_plane_mm), n_slices * n_thin])
    origin = cerebrum_centre(volume) - (axes * voxel_mm) @ (shape - 1) / 2
    affine = affine_from(axes * voxel_mm, origin)
    thin = resample(volume, affine, tuple(shape)).reshape(*shape[:2], n_slices, n_thin)
    thick_to_thin = affine_from(np.diag([1, 1, n_thin]), np.array([0, 0, 1.5]))
    return Volume(thin[..., :-1].mean(axis=-1), affine @ thick_to_thin)


# Changes to the intensities.


def _tissue_intensity(volume):
    """Return the typical intensity of tissue."""
    return 2 * masks.clip_level(volume.data)


def _brain_and_bias(volume):
    """Return the brain mask and the bias field, both as arrays."""
    scale = Head(volume).scale
    brain = brain_mask(volume, scale).data
    bias = masks.blur_within_mask(volume, brain, 50 * scale)
    return brain, np.maximum(bias, 0.3 * np.median(volume.data[brain]))


def noisy(volume, rng, relative_sd):
    """Add Rician noise whose SD is a fraction of the tissue's intensity."""
    sd = relative_sd * _tissue_intensity(volume)
    real, imaginary = rng.normal(0, sd, (2, *volume.data.shape))
    return volume.with_data(np.hypot(volume.data + real, imaginary).astype(np.float32))


def biased(volume, rng, log_sd):
    """Multiply by a smooth random bias field whose logarithm has this SD."""
    coarse = rng.normal(size=(4, 4, 4))
    field = ndimage.zoom(coarse, np.array(volume.data.shape) / 4, order=2)
    return volume.with_data((volume.data * np.exp(log_sd * field / field.std())).astype(np.float32))


def blurred(volume, _rng, fwhm_mm):
    """Smooth with a Gaussian. The unused generator gives it the signature of `noisy`."""
    return volume.blurred(fwhm_mm)


def contrast_reduced(volume, rng, fraction):
    """Keep only a fraction of the contrast within tissue, and add 2% noise."""
    tissue = masks.tissue_mask(volume, Head(volume).scale)
    local_mean = masks.blur_within_mask(volume, tissue, 30.0)
    data = np.where(tissue, local_mean + fraction * (volume.data - local_mean), volume.data)
    return noisy(volume.with_data(data), rng, 0.02)


def with_mixed_contrast(volume, rng):
    """Darken the brightest tissue, so that local correlations with the input have both signs.

    This imitates a FLAIR: it nulls the CSF of a T2w or an EPI, or darkens a T1w's white matter.
    """
    brain, bias = _brain_and_bias(volume)
    corrected = volume.data / bias
    turning_point = np.quantile(corrected[brain], rng.uniform(0.4, 0.75))
    darkened = turning_point - rng.uniform(0.6, 1.2) * (corrected - turning_point)
    darkened = np.maximum(darkened, 0.45 * turning_point)
    return noisy(volume.with_data(np.minimum(corrected, darkened) * bias), rng, 0.02)


def _fdg_uptake(t1w):
    """Return the FDG uptake that a T1w implies: bright grey matter and a faint scalp."""
    brain, bias = _brain_and_bias(t1w)
    corrected = t1w.data / bias
    csf, grey, white = np.quantile(corrected[brain], [0.02, 0.35, 0.85])
    uptake = np.interp(corrected, [0.5 * csf, csf, grey, white], [0, 0.2, 1, 0.3])
    return t1w.with_data(uptake * np.where(brain, 1, 0.2))


def like_pet(t1w, rng):
    """Simulate a static FDG PET from a modern scanner, with 2 mm voxels."""
    counts = _fdg_uptake(t1w).blurred(5.0, 2.0)
    noise = rng.normal(0, 0.25, counts.data.shape) * np.sqrt(counts.data)
    return counts.with_data(counts.data + noise).blurred(rng.uniform(3, 5))


def like_backprojected_pet(t1w, rng):
    """Simulate an FDG PET of 2.6 x 2.6 x 8 mm in a field of view of 330 to 670 mm.

    Its sinograms get Poisson noise and detectors of uneven gain. Filtered backprojection then
    spreads streaks over a round field of view. Half of these scans lose their negative values.
    """
    voxel_mm, size, n_slices = np.array([2.6, 2.6, 8.0]), rng.choice([128, 192, 256]), 18
    shape = np.array([size, size, n_slices])
    affine = affine_from(np.diag(voxel_mm), cerebrum_centre(t1w) - voxel_mm * (shape - 1) / 2)
    uptake = _fdg_uptake(t1w).blurred(np.array([5.0, 5.0, 8.0]))
    activity = resample(uptake, affine, tuple(shape)).reshape(-1, n_slices)

    x, y = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    in_view = np.flatnonzero(np.hypot(x, y) < size / 2 - 1)
    angles = np.linspace(0, np.pi, 96, endpoint=False)[:, None]
    bins = x[in_view] * np.cos(angles) + y[in_view] * np.sin(angles) + (size - 1) / 2
    bins += size * np.arange(len(angles))[:, None]
    lower, fraction = np.divmod(bins.ravel(), 1)
    rows = np.concatenate([lower, lower + 1]).astype(int)
    projector = sparse.coo_array(
        (np.concatenate([1 - fraction, fraction]), (rows, np.tile(in_view, 2 * len(angles)))),
        shape=(len(angles) * size, size * size),
    )
    sinograms = (projector @ activity).reshape(len(angles), size, n_slices)
    expected = sinograms * rng.uniform(100, 1000) / sinograms.max()
    randoms = rng.uniform(0.2, 1) * expected.max()
    counts = rng.poisson(expected + randoms) * rng.normal(1, 0.02, expected.shape) - randoms

    frequencies = np.fft.rfftfreq(2 * size)
    hann_ramp = (frequencies * np.cos(np.pi * frequencies) ** 2)[:, None]
    filtered = np.fft.irfft(np.fft.rfft(counts, 2 * size, axis=1) * hann_ramp, axis=1)[:, :size]
    data = (projector.T @ filtered.reshape(-1, n_slices)).reshape(shape)
    return Volume((np.maximum(data, 0) if rng.random() < 0.5 else data).astype(np.float32), affine)


def like_epi(t1w, brain, rng):
    """Simulate a distorted EPI of any species, from a T1w and a brain mask on its grid.

    The brain is 30 to 45 voxels wide. Fluid is bright, white matter is a little darker than grey,
    and the scalp is faint.
    """
    width_mm = np.ptp(t1w.world_coordinates(brain)[0])
    bias = masks.blur_within_mask(t1w, brain, 0.4 * width_mm)
    corrected = t1w.data / np.maximum(bias, 0.3 * np.median(t1w.data[brain]))
    levels = np.quantile(corrected[brain], [0.01, 0.35, 0.85])
    in_brain = np.interp(corrected, levels, [1.4, 1, 0.85])
    signal = t1w.with_data(np.where(brain, in_brain, 0.15 * np.minimum(corrected, 2)))
    voxel_mm = width_mm / rng.uniform(30, 45)
    epi = signal.blurred(1.3 * voxel_mm, voxel_mm)

    field = epi.with_data(rng.normal(size=epi.data.shape)).blurred(0.4 * width_mm).data
    positions = _voxel_positions(epi)
    positions[1] += 0.7 * voxel_mm * field.ravel() / field.std()
    distorted = epi.with_data(_interpolate(epi, positions).reshape(epi.data.shape))
    return noisy(biased(distorted, rng, 0.2), rng, rng.uniform(0.02, 0.05))


def like_inplane(t1w, rng):
    """Simulate an in-plane T1w: a tight slab with bright fat, a raised floor and zeroed corners."""
    head = Head(t1w)
    filled = head.mask.with_data(masks.fill_holes(masks.erode(head.mask, -4).data))
    interior = resample(masks.erode(filled, 14).blurred(4.0), t1w.affine, t1w.data.shape)
    fat = t1w.with_data(t1w.data * (1 + rng.uniform(1, 5) * (1 - interior)))
    axes = SLAB_AXES[rng.choice(list(SLAB_AXES))]
    voxel_mm = np.array([1.2, 1.2, 3.0])
    shape = np.round(np.array([*rng.uniform(150, 240, 2), 60]) / voxel_mm).astype(int)
    centre = cerebrum_centre(t1w) + axes @ rng.uniform(-20, 20, 3)
    affine = affine_from(axes * voxel_mm, centre - (axes * voxel_mm) @ (shape - 1) / 2)
    signal = resample(fat, affine, tuple(shape)) / _tissue_intensity(t1w)
    # A sum of squares over many coils has a floor that is well above its own spread.
    data = np.hypot(signal, rng.uniform(0.2, 0.6)) + rng.normal(0, 0.04, signal.shape)
    radii = np.hypot(*np.meshgrid(*(np.linspace(-1, 1, n) for n in shape[:2]), indexing="ij"))
    data[radii > rng.uniform(1.0, 1.3)] = 0
    return Volume(data.astype(np.float32), affine)


def like_unit1(t1w, rng):
    """Simulate an MP2RAGE UNIT1, a ratio image whose background noise fills the whole range."""
    intensity = _tissue_intensity(t1w)
    has_signal = t1w.blurred(2.0).data > 0.18 * intensity
    noise = rng.beta(0.8, 0.8, has_signal.shape)
    ratio = np.where(has_signal, np.clip(0.7 * t1w.data / intensity - 0.1, 0, 1), noise)
    return t1w.with_data(ratio.astype(np.float32))


def like_t1_map(t1w, rng):
    """Simulate a T1 map, which has inverted contrast and a noisy background."""
    unit1 = like_unit1(t1w, rng)
    return unit1.with_data(1 / (0.25 + unit1.data))


# Changes to the anatomy.


def _voxel_positions(volume, transform=None):
    """Return the positions (3, n) of all voxels, optionally mapped by a transform (4, 4)."""
    affine = volume.affine if transform is None else transform @ volume.affine
    return apply_transform(affine, np.indices(volume.data.shape).reshape(3, -1)).astype(np.float32)


def _interpolate(volume, positions):
    """Interpolate a volume linearly at positions (3, n)."""
    voxels = apply_transform(np.linalg.inv(volume.affine), positions)
    return ndimage.map_coordinates(volume.data, voxels, order=1)


@dataclass(frozen=True)
class Lesion:
    """An irregular mass in one hemisphere, which displaces the brain around it.

    Attributes
    ----------
    centre : ndarray, shape (3,)
    radius_mm : float
    displacement_mm : float
        The largest displacement of the tissue, which is reached at the lesion's border.
    texture : Volume
        Smooth noise of unit SD, which makes the border irregular.
    """

    centre: np.ndarray
    radius_mm: float
    displacement_mm: float
    texture: Volume

    @classmethod
    def random(cls, rng, cerebrum_centre, radius_mm):
        """Make a lesion at a random position in a random hemisphere."""
        offset = rng.uniform((22, -35, 0), (42, 35, 25)) * (rng.choice([-1, 1]), 1, 1)
        affine = affine_from(np.eye(3) * 4, cerebrum_centre - 128)
        texture = Volume(rng.normal(size=(64, 64, 64)), affine).blurred(16.0)
        texture = texture.with_data(texture.data / texture.data.std())
        return cls(cerebrum_centre + offset, radius_mm, rng.uniform(0, 0.35) * radius_mm, texture)

    def draw_into(self, volume, rng, volume_to_lesion):
        """Return a volume with the lesion in it, given the transform between their worlds.

        The core and the oedema are each dark or bright at random, as they are across contrasts.
        """
        brain, bias = _brain_and_bias(volume)
        in_brain = np.clip(2 * volume.with_data(brain).blurred(10.0).data.ravel() - 1, 0, 1)
        positions = _voxel_positions(volume, volume_to_lesion)
        from_centre = positions - self.centre[:, None]
        distance_mm = np.linalg.norm(from_centre, axis=0) + 1e-3
        radii = distance_mm / self.radius_mm
        displacement_mm = self.displacement_mm * radii * np.exp(0.5 - 0.5 * radii**2) * in_brain
        sources = positions - from_centre / distance_mm * displacement_mm
        data = _interpolate(volume, apply_transform(np.linalg.inv(volume_to_lesion), sources))

        texture = _interpolate(self.texture, positions)
        core, oedema = rng.choice([0.2, 0.6, 1.5, 2.2]), rng.choice([0.75, 1.5])
        for intensity, border in ((oedema, 1.0), (core, 0.75)):
            weight = np.clip((border - radii - 0.1 * texture) * self.radius_mm / 3, 0, 1) * in_brain
            fill = intensity * bias.ravel() * (1 + rng.normal(0, 0.03, data.size))
            data = data + weight * (fill - data)
        return volume.with_data(data.reshape(volume.data.shape).astype(np.float32))


def with_scanner_artifacts(volume, centre):
    """Apply one fixed, asymmetric distortion and coil bias field around a head's centre."""
    positions = _voxel_positions(volume) - centre[:, None]
    x, y, z = positions
    shift_y_mm = 7 * np.exp(-((x - 25) ** 2 + (y - 45) ** 2 + z**2) / 35**2) + 0.06 * x
    data = _interpolate(volume, positions + centre[:, None] + np.outer([0, 1, 0], shift_y_mm))
    coils = ((75, 20, 20), (55, -65, 10), (-30, 10, 75))
    bias = 1 + sum(
        2 / (1 + ((positions.T - coil) ** 2).sum(axis=1) / 30**2) ** 1.5 for coil in coils
    )
    return volume.with_data((data * bias).reshape(volume.data.shape).astype(np.float32))


def symmetric(volume, reflection):
    """Average a volume with its mirror image under a reflection (4, 4) of world coordinates."""
    mirror_image = resample(volume, reflection @ volume.affine, volume.data.shape)
    return volume.with_data((volume.data + mirror_image) / 2)


def nearest_reflection(transform, point):
    """Return the exact reflection that best approximates a transform (4, 4) near a point (3,)."""
    normal = reflection_normal(transform)
    on_plane = (point + apply_transform(transform, point[:, None])[:, 0]) / 2
    return affine_from(np.eye(3) - 2 * np.outer(normal, normal), 2 * (on_plane @ normal) * normal)
