"""Fingerprints of cortical folding, and the search for scans that may show the same brain.

A fingerprint is an int8 array of shape (2, 2, n), sampled at n = 1,792 points of the left
hemisphere in template space:

- The first axis is the channel: the local contrast of the intensity, and that of the gradient
  magnitude. The second channel also matches between mixed contrasts, such as FLAIR and T1w.
- The second axis is the symmetry: left plus right, and left minus right. Mirroring a scan only
  negates the latter, so a flipped scan can still be matched.

A match between fingerprints only shortlists a pair of scans. The flip check then confirms it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.interpolation import Interpolator, homogeneous
from bids_flipqc.registration.template import Template

# The image is filtered on the first grid, and the fingerprint is sampled on the second.
_WORKING_SPACING_MM, _FINGERPRINT_SPACING_MM = 3.0, 7.5
# The folding pattern is the image less its local mean, smoothed, and divided by its local SD.
# Tissue is near 1, and contrast below the noise SD is not amplified.
_MEAN_FWHM_MM, _BLUR_FWHM_MM, _SD_FWHM_MM, _NOISE_SD = 14.0, 5.0, 20.0, 0.005
# The brain mask is eroded, since the brain's boundary looks the same in every contrast and subject.
_EROSION_MM = 4.0
# A voxel darker than this is taken to be outside the field of view.
_MIN_INTENSITY = 0.05
# Quantisation to int8 then clips at about 3 SD.
_LEVELS_PER_SD = 40

# Two T1w scans of one subject have a similarity over 0.8. From this, a pair is worth a flip check.
POSSIBLE_MATCH_SIMILARITY = 0.5
# Different subjects are not expected to reach this, even among 10,000 (docs/identity.md).
CERTAIN_MATCH_SIMILARITY = 0.65
# A scan of another contrast has a lower similarity to its own subject, but exceeds the baseline
# of the other subjects by this margin.
CLEAR_MARGIN = 0.2
_SHORTLIST_LENGTH = 3
# That baseline is the similarity of the best subject outside the shortlist, and at least this.
_MIN_BASELINE = 0.1
# The baseline is looked for among this many of the most similar fingerprints.
_MAX_RANKED = 200
# EPIs of different subjects share dropout and distortion, which add about this much similarity.
_EPI_PAIR_PENALTY = 0.15
# The similarity matrix is computed in pieces of this size, to bound the memory used.
_CHUNK_ROWS, _CHUNK_COLUMNS = 768, 512
# A correlation over this many points is within about 0.04 (SD) of that over all of them.
_SCREENING_POINTS, _SCREENING_MARGIN = 448, 0.15


def folding_patterns(template: Template, head: Volume, template_to_head: Array) -> Array:
    """Sample a scan's cortical folding on a symmetric template, as float32 (2, 2, n).

    `head` has any contrast, with tissue near 1. `template_to_head` (4, 4) maps to its world, in mm.
    """
    brain, left_points = _sampling_masks(template)
    intensity = head.blurred(_WORKING_SPACING_MM, 2.0)
    channels = [
        _resample_within_mask(image, template_to_head, brain)
        for image in (intensity, _relative_gradient_magnitude(intensity))
    ]
    in_view = brain.with_data(channels[0] > _MIN_INTENSITY)
    patterns = []
    for channel in channels:
        folding = _local_contrast(channel, in_view)
        symmetric, antisymmetric = folding + folding[::-1], folding - folding[::-1]
        patterns.append([symmetric[left_points], antisymmetric[left_points]])
    return np.array(patterns)


def encode_fingerprint(patterns: Array, population_mean: Array) -> Array:
    """Remove from folding patterns (2, 2, n) what all subjects share, and quantise the rest.

    `population_mean` (2, n) is the mean symmetric pattern of each channel, which is regressed out.
    """
    residual = patterns.copy()
    slopes = (residual[:, 0] * population_mean).sum(axis=1) / (population_mean**2).sum(axis=1)
    residual[:, 0] -= slopes[:, None] * population_mean
    rms = np.maximum(np.sqrt(np.mean(residual**2, axis=(1, 2), keepdims=True)), 1e-6)
    return np.asarray(np.clip(np.rint(_LEVELS_PER_SD * residual / rms), -127, 127).astype(np.int8))


@lru_cache(maxsize=1)
def _sampling_masks(template: Template) -> tuple[Volume, Array]:
    """Return the eroded brain on the working grid, and its left half on the fingerprint's grid."""
    brain = template.image.with_data(template.mask).blurred(0, _WORKING_SPACING_MM)
    eroded = masks.erode(brain, _EROSION_MM)
    left_points = eroded.blurred(0, _FINGERPRINT_SPACING_MM).data > 0.5
    left_points[len(left_points) // 2 :] = False
    return eroded, left_points


def _relative_gradient_magnitude(image: Volume) -> Volume:
    """Return the smoothed gradient magnitude over the local mean, which cancels the bias field."""
    derivatives = np.gradient(np.pad(image.data, 1, "edge"))
    magnitude = np.sqrt(sum(derivative**2 for derivative in derivatives))[1:-1, 1:-1, 1:-1]
    # The offset keeps flat tissue away from 0, as `_local_contrast` divides by the local mean.
    relative = 0.1 + magnitude / np.maximum(image.blurred(20.0).data, 0.2)
    return image.with_data(relative).blurred(_WORKING_SPACING_MM)


def _resample_within_mask(image: Volume, mask_to_image: Array, mask: Volume) -> Array:
    """Resample an image onto a mask's grid, with 0 outside the mask and the field of view."""
    interpolator = Interpolator(image)
    coordinates = interpolator.coordinates(
        mask_to_image, homogeneous(mask.world_coordinates(mask.data))
    )
    data = np.zeros(mask.data.shape, dtype=np.float32)
    data[mask.data] = interpolator.values(coordinates) * interpolator.covers(coordinates)
    return data


def _local_contrast(data: Array, mask: Volume) -> Array:
    """Band-pass filter and normalise an image within a mask, onto the fingerprint's grid."""
    local_mean = masks.blur_within_mask(mask.with_data(data), mask.data, _MEAN_FWHM_MM)
    relative = mask.with_data((data - local_mean) / np.maximum(local_mean, 0.1) * mask.data)
    contrast = relative.blurred(_BLUR_FWHM_MM).data
    variance = masks.blur_within_mask(mask.with_data(contrast**2), mask.data, _SD_FWHM_MM)
    normalised = mask.with_data(contrast / np.sqrt(variance + _NOISE_SD**2) * mask.data)
    return normalised.blurred(0, _FINGERPRINT_SPACING_MM).data


@dataclass(frozen=True)
class Fingerprints:
    """The fingerprints of k scans, and a mask (k,) of those that are not anatomical.

    Indexing by a slice or an array selects some without copying them, as 25,000 take 360 MB.
    """

    values: Sequence[Array]
    is_epi: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Array) -> "Fingerprints":
        chosen = np.arange(len(self))[rows]
        return Fingerprints([self.values[row] for row in chosen], self.is_epi[rows])


@dataclass(frozen=True)
class Match:
    """The indices, ``first < second``, of two fingerprints that may be of the same brain.

    `score` is their correlation in the better of the two channels, allowing for inverted contrast
    and for a left-right flip.
    """

    first: int
    second: int
    score: float


@dataclass(frozen=True)
class Candidate:
    """A fingerprint that may be of the same brain as a query.

    `margin` is its similarity to the query, less that of the best subject outside the shortlist.
    """

    index: int
    margin: float


def similar_pairs(
    fingerprints: Fingerprints,
    min_similarity: float = POSSIBLE_MATCH_SIMILARITY,
    max_matches: int = _SHORTLIST_LENGTH,
) -> list[Match]:
    """Find the pairs of fingerprints that may be of the same brain, the most similar first.

    Each is paired with at most `max_matches` earlier ones. That is enough to link any number of
    scans of one brain, whose pairs might not all fit in memory.
    """
    # Every pair must be compared, so the pairs are first screened on some of the points.
    stride = max(1, fingerprints.values[0].shape[-1] // _SCREENING_POINTS) if fingerprints else 1
    screen = replace(
        fingerprints, values=[each[..., ::stride].copy() for each in fingerprints.values]
    )
    min_screened = min_similarity - _SCREENING_MARGIN
    matches = []
    for start in range(0, len(fingerprints), _CHUNK_ROWS):
        stop = start + _CHUNK_ROWS
        for second, row in enumerate(_similarity_matrix(screen[start:stop], screen[:stop]), start):
            earlier = np.flatnonzero(row[:second] >= min_screened)
            if len(earlier) > max_matches:
                earlier = earlier[np.argpartition(-row[earlier], max_matches)[:max_matches]]
            if earlier.size:
                [scores] = _similarity_matrix(
                    fingerprints[second : second + 1], fingerprints[earlier]
                )
                matches += [
                    Match(first, second, score)
                    for first, score in zip(earlier.tolist(), scores.tolist(), strict=True)
                    if score >= min_similarity
                ]
    return sorted(matches, key=lambda match: -match.score)


def shortlists(
    fingerprints: Fingerprints, subjects: Array, queries: Array
) -> Iterator[list[Candidate]]:
    """Yield for each query up to three fingerprints of other subjects, the most similar first.

    `queries` are the indices of scans that may be misfiled, and `subjects` (k,) is where each
    fingerprint is filed.
    """
    for start in range(0, len(queries), _CHUNK_ROWS):
        chunk = queries[start : start + _CHUNK_ROWS]
        similarities = _similarity_matrix(fingerprints[chunk], fingerprints)
        for query, row in zip(chunk, similarities, strict=True):
            most_similar = np.argsort(-row)[:_MAX_RANKED].tolist()
            ranked = [index for index in most_similar if subjects[index] != subjects[query]]
            baseline = _baseline_similarity(row[ranked], subjects[ranked])
            yield [
                Candidate(index, float(row[index] - baseline))
                for index in ranked[:_SHORTLIST_LENGTH]
            ]


def _baseline_similarity(similarities: Array, subjects: Array) -> float:
    """Return the similarity of the best subject outside the shortlist, given a descending list."""
    # A subject with several scans counts once, by the first and so the best of them.
    _, first_of_each = np.unique(subjects, return_index=True)
    by_subject = similarities[np.sort(first_of_each)]
    return float(by_subject[_SHORTLIST_LENGTH:].max(initial=_MIN_BASELINE))


def _similarity_matrix(rows: Fingerprints, columns: Fingerprints) -> Array:
    """Return the similarity (see `Match.score`) of every pair from two sets of fingerprints."""
    row_vectors = _unit_vectors(rows)
    similarities = np.empty((len(rows), len(columns)), dtype=np.float32)
    for start in range(0, len(columns), _CHUNK_COLUMNS):
        chunk = slice(start, start + _CHUNK_COLUMNS)
        products = row_vectors @ _unit_vectors(columns[chunk]).mT
        # Inverted contrast negates both parts of a channel, and a flip negates the antisymmetric
        # part. So the magnitudes of the parts are summed, and the better channel is taken.
        similarities[:, chunk] = np.abs(products).sum(axis=1).max(axis=0)
    similarities[np.ix_(rows.is_epi, columns.is_epi)] -= _EPI_PAIR_PENALTY
    return similarities


def _unit_vectors(fingerprints: Fingerprints) -> Array:
    """Return fingerprints as float32 (2, 2, k, n), with each channel of each scaled to norm 1."""
    values = np.ascontiguousarray(np.stack(fingerprints.values, axis=2), dtype=np.float32)
    squared_norms = np.einsum("cskn,cskn->ck", values, values)
    values /= np.sqrt(np.maximum(squared_norms, 1))[:, None, :, None]
    return values
