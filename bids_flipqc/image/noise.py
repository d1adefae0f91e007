"""Find the volumes of a diffusion series that were acquired without excitation, as for NORDIC."""

import math
from collections.abc import Collection
from weakref import WeakKeyDictionary

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import Finding, explain, make_finding
from bids_flipqc.image.masks import clip_level
from bids_flipqc.image.scan import Scan

_SAMPLES_PER_AXIS = 32
_MIN_EDGES = 1000
# In tissue, relative to the brightest volume.
_MAX_BRIGHTNESS = 0.5
# Real weighted volumes reach 0.5 or more. The noise of parallel imaging follows the head a little.
_MAX_EDGE_CORRELATION = 0.15
# Strong weighting can leave next to no signal too, but then in a whole shell. So noise that is
# tabled as weighted must be in few volumes, and this much darker than the dimmest of the others.
_MAX_WEIGHTED_NOISE_VOLUMES = 5
_MAX_RELATIVE_TO_DIMMEST = 0.8

# Several checks ask, and the measurement takes a pass over the file.
_MEASURED: WeakKeyDictionary[Scan, tuple[Array, Array]] = WeakKeyDictionary()


def find_noise_volumes(scan: Scan, b0_volumes: Collection[int] | None) -> list[int]:
    """Return the volumes that are dark and show no head, given those that are tabled as b=0."""
    if scan.n_volumes == 1:
        return []
    if scan not in _MEASURED:
        _MEASURED[scan] = _measure(scan)
    brightness, is_headless = _MEASURED[scan]
    if not is_headless.any():
        return []
    is_b0 = np.isin(np.arange(scan.n_volumes), list(b0_volumes or ()))
    dimmest = np.quantile(brightness[~is_headless], 0.1, method="lower")
    is_weighted_noise = is_headless & ~is_b0 & (brightness < _MAX_RELATIVE_TO_DIMMEST * dimmest)
    is_weighted_noise &= is_weighted_noise.sum() <= _MAX_WEIGHTED_NOISE_VOLUMES
    return [int(index) for index in np.flatnonzero((is_headless & is_b0) | is_weighted_noise)]


def report_noise_volumes(
    volumes: list[int], n_volumes: int, n_declared: int | None
) -> Finding | None:
    """Report a DWI's noise scans, as mere information if the sidecar declares just them."""
    if not volumes:
        return None
    is_declared = volumes == list(range(n_volumes - (n_declared or 0), n_volumes))
    why = explain(
        "declared" if is_declared else "undeclared",
        "There is only noise, as from a scan without excitation, in {volumes:number volume}"
        + (", as the sidecar declares" if is_declared else "")
        + ". The checks use only the other {n_analysed:count volume}.",
        volumes=volumes,
        n_analysed=n_volumes - len(volumes),
        n_declared=n_declared,
    )
    return make_finding(Code.NOISE_VOLUMES, why, "info" if is_declared else "warning")


def _measure(scan: Scan) -> tuple[Array, Array]:
    """Return each volume's mean in tissue, and whether it is dark and lacks the others' edges."""
    grid = tuple(slice(None, None, math.ceil(n / _SAMPLES_PER_AXIS)) for n in scan.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        samples = np.array([volume[grid].astype(np.float32) for volume in scan.stored_volumes()])
        samples *= scan.slope
        samples += scan.intercept
    samples[~((samples > 0) & (samples < 1e30))] = 0
    brightest = samples[samples.mean(axis=(1, 2, 3), dtype=float).argmax()]
    tissue = brightest > clip_level(brightest)
    brightness = samples[:, tissue].sum(axis=1, dtype=float) / max(tissue.sum(), 1)
    is_dark = brightness < _MAX_BRIGHTNESS * brightness.max()
    # Inside the brain, weighted volumes resemble each other and not the brightest.
    dark_sum = samples[is_dark].sum(axis=0, dtype=float)
    is_headless = is_dark.copy()
    for index in np.flatnonzero(is_dark):
        volume = samples[index]
        is_headless[index] = all(_lacks_edges(volume, of) for of in (brightest, dark_sum - volume))
    return brightness, is_headless


def _lacks_edges(volume: Array, reference: Array) -> bool:
    # Zeros are left out, because a mask applied by the scanner gives both volumes the same edge.
    masked = np.where(volume > 0, [volume, reference], np.nan).astype(float)
    edges = np.hstack([np.diff(masked, axis=axis).reshape(2, -1) for axis in (1, 2, 3)])
    own, other = edges[:, np.isfinite(edges[0])]
    norms = np.linalg.norm(own) * np.linalg.norm(other)
    return own.size >= _MIN_EDGES and bool(own @ other <= _MAX_EDGE_CORRELATION * norms)
