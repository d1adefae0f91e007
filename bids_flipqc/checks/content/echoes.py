"""Test the echo times of a run's sidecars against the decay of the signal."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names, suffixes
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.content.result import Echo
from bids_flipqc.findings import Explanation, Finding, ImageFinding, explain, make_finding
from bids_flipqc.image.reference_volume import ReferenceVolume

# By how much a correct echo's signal may exceed an earlier one's. An EPI has no fat that comes back
# into phase. The second echo of a spin-echo train gains a stimulated echo.
_MAX_EPI_GROWTH, _MAX_GRADIENT_ECHO_GROWTH, _MAX_SPIN_ECHO_GROWTH = 0.03, 0.1, 0.25
_SPIN_ECHO_SUFFIXES = ("MESE", "T2w", "PDw", "PDT2")
# An echo has less than this of the one before. Labelling takes about 1% from an ASL volume.
_MAX_DECAY = 0.9
_MIN_INTERLEAVED_VOLUMES = 6


def measure_echo(image: ReferenceVolume, time_s: float) -> Echo | None:
    """Measure the mean over the whole field of view, as a mask would shrink with the signal."""
    signal = image.volume.data.mean(dtype=float) * image.peak + image.floor
    return Echo(time_s=time_s, signal=float(f"{signal:.6g}")) if signal > 0 else None


def find_misordered_echoes(echoes: Mapping[str, Echo]) -> Iterator[ImageFinding]:
    """Find, among a participant's echoes by image, those whose signal belies their echo time."""
    runs = defaultdict(list)
    for image in echoes:
        runs[names.run_of(image)].append(image)
    for images in runs.values():
        by_time = sorted(images, key=lambda image: echoes[image].time_s)
        by_signal = sorted(images, key=lambda image: -echoes[image].signal)
        found: dict[str, ImageFinding] = {}
        for pair in itertools.combinations(by_time, 2):
            if why := _why_impossible(*pair, echoes):
                is_tie = echoes[pair[0]].time_s == echoes[pair[1]].time_s
                finding = make_finding(Code.ECHO_ORDER, why)
                for image, other in (pair, pair[::-1]):
                    # An echo between two that were exchanged is still in its place.
                    if is_tie or by_time.index(image) != by_signal.index(image):
                        found[image] = ImageFinding(image, finding, related=(other,))
        yield from found.values()


def _why_impossible(early: str, late: str, echoes: Mapping[str, Echo]) -> Explanation | None:
    suffix = names.suffix_of(early)
    limit = 1 + (_MAX_EPI_GROWTH if suffix in suffixes.EPI_SUFFIXES else _MAX_GRADIENT_ECHO_GROWTH)
    if suffix in _SPIN_ECHO_SUFFIXES:
        limit = 1 + _MAX_SPIN_ECHO_GROWTH
    ratio = echoes[late].signal / echoes[early].signal
    early_ms, late_ms = (1000 * echoes[image].time_s for image in (early, late))
    values = {"early": early, "late": late, "early_ms": early_ms, "late_ms": late_ms}
    if early_ms == late_ms and max(ratio, 1 / ratio) > limit:
        template = (
            "{early:name} and {late:name} both have an EchoTime of {early_ms:g} ms, but the second "
            "has {ratio:.2f} times the signal of the first."
        )
        return explain("same_echo_time", template, ratio=ratio, **values)
    if ratio > limit:
        template = (
            "The signal grows with the echo time: {late:name} ({late_ms:g} ms) has {ratio:.2f} "
            "times that of {early:name} ({early_ms:g} ms). The images or their sidecars are "
            "exchanged, or each echo was scaled by itself."
        )
        return explain("signal_grows", template, ratio=ratio, **values)
    return None


def find_interleaved_echoes(signal: Array) -> Iterator[Finding]:
    """Find a sawtooth throughout a run's signal (n_volumes,), which is each volume's spatial SD."""
    falls = signal[1:] < _MAX_DECAY * signal[:-1]
    rises = signal[:-1] < _MAX_DECAY * signal[1:]
    periods = set(np.diff(np.flatnonzero(rises)).tolist())
    is_regular = len(periods) == 1 and min(periods) > 1 and (falls | rises).all()
    if is_regular and len(signal) >= _MIN_INTERLEAVED_VOLUMES:
        template = (
            "The signal falls and recovers every {period} volumes, as when echoes are interleaved "
            "in one file. Each echo needs its own. VASO or clustered sampling can look the same."
        )
        why = explain("echoes_interleaved", template, period=min(periods))
        yield make_finding(Code.ECHO_ORDER, why)
