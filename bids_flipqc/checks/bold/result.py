"""The results of the BOLD check: the quality metrics of a run, and the events found in it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace

import nibabel as nib
import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code, Severity
from bids_flipqc.display import Displayed
from bids_flipqc.findings import Explanation, Finding, Values
from bids_flipqc.image.header import is_placeholder

# Translations in mm, then rotations in radians, as in fMRIPrep's confounds.
MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
# Power's framewise displacement converts rotations to arc lengths on a sphere of this radius.
HUMAN_RADIUS_MM = 50.0


@dataclass(frozen=True, repr=False)
class Event(Displayed):
    """An artifact of one kind in a run, with every volume that it affects.

    Attributes
    ----------
    code : str
        The finding code, such as ``"motion"``. A run has at most one event of each code.
    severity : {"error", "warning", "info"}
    volumes : tuple of int
        The affected volumes, numbered from 0 in the order of the file.
    message : str
        The text for people. Its wording may change between releases.
    slices : tuple of int
        The affected slices, numbered from 0. Empty if the artifact is not confined to slices.
    position_mm : tuple of float
        The centre of the largest local dropout, in the run's world coordinates (RAS+). Empty for
        other artifacts.
    voxel : tuple of int
        The same point as voxel indices (i, j, k).
    reason_code : str or None
        The cause, which tells apart the events of one code.
    values : dict
        The measured values from which the message was rendered.
    """

    code: str
    severity: Severity
    volumes: tuple[int, ...]
    message: str
    slices: tuple[int, ...] = ()
    position_mm: tuple[float, ...] = ()
    voxel: tuple[int, ...] = ()
    reason_code: str | None = None
    values: Values = field(default_factory=dict, hash=False)

    _shown = ("code", "severity", "message")

    def with_location(self, location: Explanation) -> "Event":
        """Return the event with its anatomical location added to the message and the values.

        Parameters
        ----------
        location : Explanation
            Its text is a phrase such as "in the left hemisphere". Its values are stored under
            ``values["location"]``.

        Returns
        -------
        Event
        """
        return replace(
            self,
            message=f"{self.message} The largest loss lies {location.text}.",
            values=self.values | {"location": location.values},
        )

    def at(self, place: str) -> "Event":
        """Return the event with a phrase such as "in the left hemisphere" added to its message."""
        return self.with_location(Explanation("given", place)) if self.voxel else self

    def without_location(self, message: str) -> "Event":
        """Undo `with_location`, given the message that the event had before."""
        values = {name: value for name, value in self.values.items() if name != "location"}
        return replace(self, message=message, values=values)

    @property
    def finding(self) -> Finding:
        """This event as a finding."""
        return Finding(self.code, self.severity, self.message, self.reason_code, self.values)


def make_event(
    code: Code,
    volumes: Iterable[int],
    why: Explanation,
    *,
    severity: Severity | None = None,
    slices: tuple[int, ...] = (),
) -> Event:
    """Make an event in some volumes, given in rising order, by default with its code's severity."""
    return Event(
        code.value,
        code.severity(severity),
        tuple(volumes),
        why.text,
        slices,
        reason_code=why.reason_code,
        values=why.values,
    )


@dataclass(frozen=True, kw_only=True)
class Metrics:
    """The quality metrics of a run. Each is None if it could not be computed.

    Metrics are computed on the raw run after NIfTI scaling, without motion correction, and with
    no volumes dropped but those acquired without excitation. MRIQC corrects motion and drops
    non-steady-state volumes first, so its metrics of the same name differ. Variances divide by n.

    Each attribute is a column of ``group_bold.tsv``, and `checks.bold.columns` defines it.
    """

    mean_voxel_snr: float | None = None
    tsnr: float | None = None
    dvars_nstd: float | None = None
    dvars_std: float | None = None
    fd_mean: float | None = None
    fd_num: int | None = None
    fd_perc: float | None = None
    aor: float | None = None
    gcor: float | None = None
    gsr_x: float | None = None
    gsr_y: float | None = None
    efc: float | None = None
    fber: float | None = None
    dummy_trs: int | None = None
    mean_in_mask: float | None = None
    sd_in_mask: float | None = None
    min_slice_snr: float | None = None
    max_slice_snr: float | None = None
    noise_voxels: int | None = None
    noise_sd: float | None = None
    mean_squared_difference: float | None = None
    motion_absolute_mean: float | None = None
    motion_absolute_max: float | None = None
    motion_relative_mean: float | None = None
    motion_relative_max: float | None = None
    moves_over_0p1mm: int | None = None
    moves_over_0p5mm: int | None = None
    moves_over_voxel: int | None = None
    snr: float | None = None


OPTIONAL_METRICS = tuple(metric.name for metric in fields(Metrics))
METRICS = ("n_volumes", "mask_voxels", *OPTIONAL_METRICS)
MOTION_METRICS = tuple(name for name in METRICS if name.startswith(("fd_", "motion_", "moves_")))


@dataclass(frozen=True, kw_only=True, repr=False)
class TemporalResult(Displayed, Metrics):
    """The quality metrics of a run, with its events, maps and time series.

    Each metric is an attribute, such as `tsnr` or `fd_mean`; the manual's page on the columns
    defines them. A map, series or profile that could not be computed is absent. Values over time
    are NaN at volumes acquired without excitation.

    Attributes
    ----------
    n_volumes : int
        The number of volumes in the file, including those acquired without excitation.
    mask_voxels : int
        The number of voxels in the mask.
    unavailable : dict of str to str
        For each metric that is None, the reason.
    events : tuple of Event
        The artifacts found, in the order of their first volumes.
    findings : tuple of Finding
        Problems that concern no particular volume, such as an empty mask.
    maps : dict of str to ndarray, shape (i, j, k)
        On the run's voxel grid: ``mean``, ``variance``, ``snr``, ``tsnr``, ``ssd`` (summed over
        time), and the boolean ``mask`` and ``noise``.
    series : dict of str to ndarray, shape (n_volumes,)
        The columns of the confounds table. Differences between volumes are NaN at the first.
    profiles : dict of str to ndarray
        The other plotted data: ``slice_snr`` (k,), ``slice_ssd`` (k, n_volumes - 1),
        ``binned_carpet`` (50, n_volumes), ``voxel_carpet`` (up to 128, n_volumes) and, if there are
        volumes without excitation, each volume's spatial SD as ``contrast`` (n_volumes,).
    notes : tuple of str
        Departures from the usual method, such as volumes left out.
    head_radius_mm : float
        The radius of the sphere on which rotations were converted to arc lengths.
    affine : ndarray, shape (4, 4)
        From the maps' voxel indices to RAS+ mm.
    oriented : bool
        False if the run's header gives no orientation, so that `affine` is only assumed.
    map_images : dict of str to nibabel.Nifti1Image
        The `maps` as images, with the two masks as uint8.
    """

    n_volumes: int
    mask_voxels: int
    unavailable: dict[str, str] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    findings: tuple[Finding, ...] = ()
    maps: dict[str, Array] = field(default_factory=dict, repr=False, compare=False)
    series: dict[str, Array] = field(default_factory=dict, repr=False, compare=False)
    profiles: dict[str, Array] = field(default_factory=dict, repr=False, compare=False)
    notes: tuple[str, ...] = ()
    head_radius_mm: float = HUMAN_RADIUS_MM
    affine: Array = field(default_factory=lambda: np.eye(4), compare=False)
    oriented: bool = field(default=False, compare=False)

    _shown = ("n_volumes", "tsnr", "fd_mean", "dvars_std", "events", "findings")

    @property
    def noise_source(self) -> str | None:
        """Where `noise_sd` was measured: ``"background"``, ``"darkest_nonzero"`` or nowhere."""
        return noise_source(self.summary, self.findings)

    @property
    def summary(self) -> dict[str, float | None]:
        """Every metric by name."""
        return {name: getattr(self, name) for name in METRICS}

    @property
    def map_images(self) -> dict[str, nib.Nifti1Image]:
        """The maps as NIfTI images in the run's space."""
        images = {}
        for name, data in self.maps.items():
            image = nib.Nifti1Image(data.astype("u1" if data.dtype == bool else "f4"), self.affine)
            image.header.set_xyzt_units("mm")
            # An assumed orientation must not pass for a known one.
            is_stored = self.oriented or is_placeholder(self.affine)
            image.set_sform(self.affine, "scanner" if is_stored else "unknown")
            images[name] = image
        return images

    def _remarks(self) -> list[str]:
        findings = [*(event.finding for event in self.events), *self.findings]
        return [f"{each.code}: {each.message}" for each in findings]

    def _figures(self) -> dict[str, str]:
        # That module imports this one. The arrays are at hand, so nothing is drawn until needed.
        from bids_flipqc.checks.bold.figures import notebook_figures

        return notebook_figures(self)


@dataclass(frozen=True, kw_only=True)
class PartialResult:
    """What one stage adds to a `TemporalResult`, with time over the analysed volumes only.

    `if_unavailable` gives, by metric, the reason to report if no stage gives it a finite value.
    """

    metrics: Metrics = field(default_factory=Metrics)
    if_unavailable: dict[str, str] = field(default_factory=dict)
    maps: dict[str, Array] = field(default_factory=dict)
    series: dict[str, Array] = field(default_factory=dict)
    profiles: dict[str, Array] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    findings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()
    head_radius_mm: float | None = None

    @classmethod
    def unavailable(cls, metrics: Iterable[str], reason: str) -> "PartialResult":
        """Return a result that only says why these metrics have no value."""
        return cls(if_unavailable=dict.fromkeys(metrics, reason))


@dataclass(frozen=True, kw_only=True)
class BoldResult:
    """The part of a `TemporalResult` that is stored in an image's ``*_flipqc.json``.

    `motion_from` is the first echo of a multi-echo run, if its motion estimate was reused.
    """

    # `int` is named so that a count is not read back as a float.
    summary: dict[str, int | float | None]
    unavailable: dict[str, str] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    motion_from: str | None = None
    notes: tuple[str, ...] = ()


def noise_source(summary: dict[str, float | None], findings: Iterable[Finding]) -> str | None:
    """Say in which voxels the noise level of a run's spatial SNR was measured, if it has one."""
    if summary.get("mean_voxel_snr") is None:
        return None
    is_zeroed = any(finding.code == Code.NOISE_FALLBACK for finding in findings)
    return "darkest_nonzero" if is_zeroed else "background"


def why_unavailable(unavailable: dict[str, str]) -> str | None:
    """Join the reasons for missing metrics, as in "aor, gcor: it needs at least 5 volumes"."""
    if not unavailable:
        return None
    metrics_by_reason = defaultdict(list)
    for metric, reason in unavailable.items():
        metrics_by_reason[reason].append(metric)
    return ". ".join(
        f"{', '.join(metrics)}: {reason}" for reason, metrics in metrics_by_reason.items()
    )
