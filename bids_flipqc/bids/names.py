"""Take BIDS file names apart, and name every output.

Paths are strings with forward slashes. That of an image is relative to the dataset, and that of an
output is relative to the output folder. An image's outputs are named from its *stem*, which is its
path without the extension (see `stems`).
"""

import re
from collections import Counter
from collections.abc import Iterable
from datetime import datetime

RECORD_ENDING = "_flipqc.json"
FIGURES_ENDING = "_figures.json"
REGIONS_ENDING = "_regions.json"
FINGERPRINT_ENDING = "_fingerprint.npy"

GROUP_PAGE = "group.html"
GROUP_IMAGES = "group_images.tsv"
GROUP_FLIPCHECK = "group_flipcheck.tsv"
GROUP_BOLD = "group_bold.tsv"
GROUP_FINDINGS = "group_findings.tsv"
GROUP_LATERALITY = "group_laterality.tsv"
GROUP_GRADIENTS = "group_gradients.tsv"
GROUP_REGIONS = "group_regions.tsv"
GROUP_SUMMARY = "group_summary.json"
GROUP_JUNIT = "group_junit.xml"
CITATION_TEXT = "logs/CITATION.md"
CITATION_BIBTEX = "logs/CITATION.bib"

# The two tables of a repair, which are copied into the dataset: what it changed, and what it had to
# leave open. Each name goes on with the time of the repair.
REPAIR_LOG_PREFIX = "code/flipqc_repair_"
UNCONFIRMED_PREFIX = "code/flipqc_unconfirmed_"

# The lines of the output folder's .bidsignore: the outputs that BIDS does not specify.
BIDSIGNORE = (
    "*.html",
    "group_*",
    "logs/",
    f"*{RECORD_ENDING}",
    f"*{FIGURES_ENDING}",
    f"*{REGIONS_ENDING}",
    f"*{FINGERPRINT_ENDING}",
    "*_boldmap.nii.gz",
    "*_timeseries.tsv",
    "*_aligned.nii.gz",
    "*_key-*",
)


# The names of inputs


def split_name(path: str) -> tuple[str, str]:
    """Split the extension off a path, treating ``.nii.gz`` as one extension.

    Parameters
    ----------
    path : str

    Returns
    -------
    stem : str
        The path without the extension.
    extension : str
        With its leading dot, or empty. The dot that starts a hidden file's name does not count.
    """
    end = -len(".gz") if path.lower().endswith(".gz") else None
    dot = path.rfind(".", 0, end)
    name_start = path.rfind("/") + 1
    if dot <= name_start:
        return path, ""
    return path[:dot], path[dot:]


def suffix_of(path: str) -> str:
    """Return the BIDS suffix of a file.

    Parameters
    ----------
    path : str

    Returns
    -------
    str
        Such as ``"bold"`` for ``sub-01_task-rest_bold.nii.gz``.
    """
    name = split_name(path)[0].rpartition("/")[2]
    return name.rpartition("_")[2]


def entities_of(path: str) -> dict[str, str]:
    """Return the key-value pairs in a file's name, as they are written.

    Unlike `BIDSImage.entities`, this needs no pybids and keeps keys that BIDS does not define.

    Parameters
    ----------
    path : str

    Returns
    -------
    dict of str to str
        Such as ``{"sub": "01", "acq": "fast"}`` for ``sub-01_acq-fast_T1w.nii.gz``.
    """
    return dict(re.findall(r"([^_-]+)-([^_]+)_", path.rpartition("/")[2]))


def session_of(path: str) -> str | None:
    """Return the session label in a path, if any. As in pybids, the folder overrules the name."""
    match = re.search(r"[_/]ses-([a-zA-Z0-9+]+)", path)
    return match[1] if match else None


def protocol_of(path: str) -> str:
    """Return a label shared by all images that should have been acquired in the same way.

    Parameters
    ----------
    path : str

    Returns
    -------
    str
        The entities other than participant, session and run, then the suffix: ``"task-rest bold"``.
    """
    entities = entities_of(path).items()
    shared = [f"{key}-{value}" for key, value in entities if key not in ("sub", "ses", "run")]
    return " ".join([*shared, suffix_of(path)])


def run_of(path: str) -> str:
    """Return an identifier shared by all echoes of one run.

    Parameters
    ----------
    path : str

    Returns
    -------
    str
        The path without its ``echo`` entity and its extension.
    """
    return re.sub(r"_echo-[^_]+", "", split_name(path)[0])


# The names of outputs


def stems(images: Iterable[str]) -> dict[str, str]:
    """Give each image the unique stem from which its outputs are named.

    Parameters
    ----------
    images : iterable of str

    Returns
    -------
    dict of str to str
        The stem of each image, normally its path without the extension. If both ``x.nii.gz`` and
        ``x.nii`` exist, their stems are ``x`` and ``xnii``, so that their outputs do not collide.
    """
    split = {path: split_name(path) for path in images}
    counts = Counter(stem for stem, _ in split.values())
    unique = {}
    for path, (stem, extension) in split.items():
        if counts[stem] > 1 and extension != ".nii.gz":
            stem += extension.replace(".", "")
        unique[path] = stem
    return unique


def participant_page(participant: str) -> str:
    """Return the path of a participant's HTML report.

    Parameters
    ----------
    participant : str
        Such as ``"sub-01"``.

    Returns
    -------
    str
    """
    return f"{participant}.html"


def repair_log(when: datetime) -> str:
    """Return the path of a repair's log.

    Parameters
    ----------
    when : datetime
        The time of the repair in UTC. It is part of the name, so no earlier log is overwritten.

    Returns
    -------
    str
        Relative to the folder of repaired files. It is under ``code``, which BIDS tools ignore.
    """
    return f"{REPAIR_LOG_PREFIX}{when:%Y%m%dT%H%M%SZ}.tsv"


def record(stem: str) -> str:
    """Return the path of an image's stored result.

    Parameters
    ----------
    stem : str

    Returns
    -------
    str
        Such as ``sub-01/anat/sub-01_desc-T1w_flipqc.json``.
    """
    return _derivative_stem(stem) + RECORD_ENDING


def figures(stem: str) -> str:
    """Return the path of the file that stores an image's figures for the participant's page.

    Parameters
    ----------
    stem : str

    Returns
    -------
    str
        Such as ``sub-01/anat/sub-01_desc-T1w_figures.json``.
    """
    return _derivative_stem(stem) + FIGURES_ENDING


def regions(stem: str) -> str:
    """Return the path of a BOLD run's measurements in the regions of an atlas.

    Parameters
    ----------
    stem : str

    Returns
    -------
    str
        Such as ``sub-01/func/sub-01_task-rest_desc-bold_regions.json``.
    """
    return _derivative_stem(stem) + REGIONS_ENDING


def fingerprint(stem: str) -> str:
    """Return the path of an image's fingerprint for the identity check.

    Parameters
    ----------
    stem : str

    Returns
    -------
    str
        Such as ``sub-01/anat/sub-01_desc-T1w_fingerprint.npy``.
    """
    return _derivative_stem(stem) + FINGERPRINT_ENDING


def key_figure(stem: str, label: str, extension: str) -> str:
    """Return the path of a key figure, which illustrates one of the gate's flags on the group page.

    Parameters
    ----------
    stem : str
    label : str
        What the figure shows, such as ``"flip"`` or the code of a finding.
    extension : {".webp", ".png"}

    Returns
    -------
    str
        Such as ``sub-01/func/sub-01_task-rest_desc-bold_key-flip.webp``.
    """
    return f"{_derivative_stem(stem)}_key-{label}{extension}"


def key_label(name: str) -> str | None:
    """Return the label in a path that `key_figure` made.

    Parameters
    ----------
    name : str
        The path of any output.

    Returns
    -------
    str or None
        None if the output is not a key figure.
    """
    match = re.search(r"_key-(\w+)\.(webp|png)$", name)
    return match[1] if match else None


def bold_map(stem: str, name: str) -> str:
    """Return the path of a voxelwise map of a BOLD run.

    Parameters
    ----------
    stem : str
    name : str
        The map, such as ``"tsnr"``.

    Returns
    -------
    str
        Such as ``sub-01/func/sub-01_task-rest_desc-tsnr_boldmap.nii.gz``.
    """
    return f"{_derivative_stem(stem, name)}_boldmap.nii.gz"


def confounds(stem: str) -> str:
    """Return the path of a BOLD run's table of time series.

    Parameters
    ----------
    stem : str

    Returns
    -------
    str
        Such as ``sub-01/func/sub-01_task-rest_desc-confounds_timeseries.tsv``.
    """
    return f"{_derivative_stem(stem, 'confounds')}_timeseries.tsv"


def aligned(stem: str, orientation: str) -> str:
    """Return the path of an image's reference after it has been registered to the image.

    Parameters
    ----------
    stem : str
    orientation : {"original", "flipped"}
        Which of the flip check's two registrations was applied.

    Returns
    -------
    str
        Such as ``sub-01/func/sub-01_task-rest_desc-flipped_aligned.nii.gz``.
    """
    return f"{_derivative_stem(stem, orientation)}_aligned.nii.gz"


def _derivative_stem(stem: str, description: str = "") -> str:
    """Replace the suffix in a stem with a ``desc`` entity.

    Its label joins the suffix and the description in camel case, as in ``desc-sbrefFlipped``. The
    suffix ``bold`` is left out if there is a description, as in fMRIPrep's ``desc-confounds``.
    """
    folder, slash, name = stem.rpartition("/")
    entities, _, suffix = name.rpartition("_")
    if suffix == "bold" and description:
        label = description
    else:
        label = suffix + description[:1].upper() + description[1:]
    if entities:
        return f"{folder}{slash}{entities}_desc-{label}"
    return f"{folder}{slash}desc-{label}"
