"""What the reports and the gate say about each verdict and finding."""

from bids_flipqc.flip.result import EVIDENCE_THRESHOLD, FlipResult

_FETCH_AGAIN = "Restore the file from its source, then run again."
_CONVERT_AGAIN = "Convert the scan again from its source files."
_ADVICE = {
    "NO_FLIP": "Nothing to do.",
    "DO_FLIP": (
        "Find out from the source scans which of the two is mirrored. Convert that one again, "
        "or correct it with `flipqc mirror`."
    ),
    "INCONCLUSIVE": "Compare the two fits by eye, and check that both scans are of one person.",
    "NOT_CHECKED": "Confirm its sides another way, such as from the source scans.",
    "ERROR": "Mend or restore the file, then run again.",
    "unreadable": _FETCH_AGAIN,
    "content_missing": "Fetch the content, then run again.",
    "orientation_missing": "Do not release it until its sides are known.",
    "affine_invalid": _CONVERT_AGAIN,
    "axes_misoriented": _CONVERT_AGAIN,
    "qform_sform_handedness": "Copy the form that fits over the other, or convert the scan again.",
    "dataset_mirrored": "Check the conversion from source for a step that mirrors every image.",
    "misnamed": "Rename it, or list it in .bidsignore.",
    "sidecar_invalid": "Mend the sidecar.",
    "bids_invalid": "Run the BIDS validator for details, and mend the dataset.",
    "no_result": "Run the participant level on it.",
    "stale_result": "Run the participant level again, on the whole participant.",
    "result_unreadable": "Run the participant level again.",
    "folder_unreadable": "Restore, fetch or remove it, then run again.",
    "worker_lost": "Run again, with more memory or a lower --nprocs.",
    "processing_failed": "Run again with -vv, and report the trace.",
    "no_results": "Run the participant level first, into the same output folder.",
    "dataset_unavailable": "Give the dataset from which the results were made.",
}


def file_name(path: str) -> str:
    return path.rpartition("/")[2]


def advice(code: str, suspect: str | None = None) -> str:
    if code == "DO_FLIP" and suspect:
        return (
            f"The other images outvote {file_name(suspect)}: a majority, and no proof. Confirm "
            "it from the source scans, then convert it again or correct it with `flipqc mirror`."
        )
    return _ADVICE.get(code, "Look at it in the report; mend it, or accept it in the reviews.")


def verdict_sentence(result: FlipResult, reference: str | None) -> str:
    other = file_name(reference or "its reference")
    if result.verdict == "NO_FLIP":
        return f"Left and right agree with {other}."
    if result.verdict == "DO_FLIP":
        return f"Mirrored left to right relative to {other}: one of the two is flipped."
    return result.reason or ""


def costs_sentence(result: FlipResult) -> str:
    if result.evidence is None:
        return ""
    return (
        f"Cost ({result.cost_function}, lower is better): {result.cost_original:.3f} as stored, "
        f"{result.cost_flipped:.3f} mirrored. Evidence {result.evidence:.1f}, where a verdict "
        f"needs {EVIDENCE_THRESHOLD:g}."
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


METRIC_LABELS = {
    "tsnr": "Temporal SNR",
    "mean_voxel_snr": "Spatial SNR",
    "fd_mean": "Mean framewise displacement (mm)",
    "fd_perc": "Volumes with FD over 0.2 mm (%)",
    "dvars_std": "Standardised DVARS",
    "aor": "Outlier fraction",
    "gcor": "Global correlation",
    "gsr_x": "Ghost to signal, x",
    "gsr_y": "Ghost to signal, y",
    "efc": "Entropy focus criterion",
    "fber": "Foreground to background energy",
}

PLOT_CAPTIONS = {
    "events": (
        "Events",
        "Where each kind was found. Triangles mark the graver ones on every plot.",
    ),
    "displacement": (
        "Framewise displacement",
        "How far the head moved since the volume before. Look for spikes.",
    ),
    "position": (
        "Head position",
        "From the first volume, with turns as arcs at 50 mm. It should stay under 2 mm.",
    ),
    "ssd_mean": (
        "Mean scaled squared difference (SSD)",
        "Change from the volume before; 1 is the run's average. A spike is a sudden change.",
    ),
    "ssd_slices": (
        "SSD by slice",
        "A bright column is a change in the whole volume, and a bright dot one in a single slice.",
    ),
    "together": (
        "Intensity, SSD variance and motion",
        "Spikes that come with motion are the head's; those without it may be the scanner's.",
    ),
    "binned_carpet": (
        "Binned carpet",
        "All voxels in 50 bins, darkest on top. A stripe in the top rows is a change in the air.",
    ),
    "voxel_carpet": (
        "Voxel carpet",
        "A sample of brain voxels, first slice on top. It should look like even static.",
    ),
    "by_slice_ssd": (
        "SSD range of each slice",
        "A slice whose maximum stands far above its neighbours' had a fault at some time.",
    ),
    "by_slice_snr": ("Spatial SNR of each slice", "It should change smoothly from slice to slice."),
}

MOSAIC_CAPTIONS = {
    "mean": ("Mean", "Look for missing brain and signal voids."),
    "mask": ("Masks", "Blue is the mask; orange voxels give the noise level."),
    "variance": ("Variance", "A bright rim is motion; a bright patch or slice is a fault."),
    "ssd": ("SSD, summed over time", "Like the variance, but blind to slow drift."),
    "tsnr": ("Temporal SNR", "Mean over SD in time. Dark areas are unstable."),
    "snr": ("Spatial SNR", "Mean over the spread of the noise voxels. It is not tSNR."),
}
