"""What the pages call a run's values, plots and maps."""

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
    "contrast": (
        "Contrast of each volume",
        "The spread of its voxels' values. Without excitation there is next to none.",
    ),
    "displacement": (
        "Framewise displacement",
        "How far the head moved since the volume before. Look for spikes.",
    ),
    "position": (
        "Head position",
        "From the first volume, with turns as arcs on the head. It should stay under 2 mm.",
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
