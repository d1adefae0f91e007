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
GROUP_DICOM = "group_dicom.tsv"
GROUP_REGIONS = "group_regions.tsv"
GROUP_SUMMARY = "group_summary.json"
GROUP_EVIDENCE = "group_evidence.json"
GROUP_JUNIT = "group_junit.xml"
DERIVATIVE_FOLDERS = "logs/derivatives.json"
LAST_REVIEWS = "logs/last_reviews.tsv"
REVIEW_STORE = "logs/review_store.html"
PROVENANCE = "logs/provenance.json"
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
    "*_acceptances.tsv",
    "*_aligned.nii.gz",
    "*_key-*",
)


# The names of inputs

_LOOSE_PATH = re.compile(r"sub-[^/]+/as-[^/]+/[^/]+")


def split_name(path: str) -> tuple[str, str]:
    """Split a path into its stem and its extension, which may be ``.nii.gz`` or empty."""
    end = path.rfind(".") if path.lower().endswith((".gz", ".bz2", ".zst")) else None
    dot = path.rfind(".", 0, end)
    name_start = path.rfind("/") + 1
    if dot <= name_start:
        return path, ""
    return path[:dot], path[dot:]


def is_derivative(path: str) -> bool:
    """Return whether a path from the dataset leads into ``derivatives``, or out of the dataset."""
    return path.startswith(("derivatives/", "../"))


def owner_of_derivative(path: str) -> str | None:
    """Return the participant of a path's last ``sub-`` folder, which may be ``sub-01_ses-a``.

    A FreeSurfer subject may be named by the bare label.
    """
    labels = re.findall(r"/sub-([^/_.]+)(?=[^/]*/)", path)
    labels = labels or re.findall(r"/([^/_.]+)[^/]*/mri/[^/]+\.mgz$", path)
    return f"sub-{labels[-1]}" if labels else None


def words_of(path: str) -> set[str]:
    """Return the parts of a file's name between its underscores, without the extension."""
    return set(split_name(path)[0].rpartition("/")[2].split("_"))


def kind_folder(label: str) -> str:
    """Return the folder that declares its images' entities and suffix, such as ``echo-1_bold``."""
    return f"as-{label}"


def is_loose(path: str) -> bool:
    """Return whether an image keeps a name of its own, in a `kind_folder`."""
    return "/as-" in path and bool(_LOOSE_PATH.fullmatch(path))


def as_bids(path: str) -> str:
    """Return the path that says by its name what an image is, which for a BIDS file is its own.

    ``sub-a/as-echo-1_bold/x.nii`` gives ``sub-a/echo-1_bold.nii``. A loose file for which no
    entity is declared is an acquisition of its own.
    """
    if not is_loose(path):
        return path
    participant, folder, name = path.split("/")
    label, (stem, extension) = folder.removeprefix("as-"), split_name(name)
    if "_" not in label:
        label = f"acq-{''.join(filter(str.isalnum, stem))}_{label}"
    return f"{participant}/{label}{extension}"


def folder_of(path: str) -> str:
    """Return the folder that an image shares with the other files of its acquisition."""
    return as_bids(path).rpartition("/")[0]


def suffix_of(path: str) -> str:
    """Return a file's BIDS suffix, such as ``"bold"``."""
    name = split_name(as_bids(path))[0].rpartition("/")[2]
    return name.rpartition("_")[2]


def entities_of(path: str) -> dict[str, str]:
    """Return the key-value pairs of a file's name as written: ``{"sub": "01", "acq": "fast"}``.

    Keys that BIDS does not define are kept.
    """
    return dict(re.findall(r"([^_-]+)-([^_]+)_", as_bids(path).rpartition("/")[2]))


def session_of(path: str) -> str | None:
    """Return the session label in a path, if any. As in pybids, the folder overrules the name."""
    match = re.search(r"[_/]ses-([a-zA-Z0-9+]+)", path)
    return match[1] if match else None


def participants_in(path: str) -> set[str]:
    """Return the participants that a path names in full, such as ``{"sub-01"}``."""
    return set(re.findall(r"(?<![a-zA-Z0-9])sub-[a-zA-Z0-9+]+", path))


def owners_of(path: str) -> set[str]:
    """Return what may identify a path's participant, for comparison with `aliases_of`.

    Outside BIDS a label often lacks its ``sub-``, so without one every word of the path counts,
    except the numbers of sessions, runs and versions.
    """
    if in_full := participants_in(path):
        return in_full
    rest = re.sub(r"\b(ses|run)-\w+|\d+(\.\d+)+\b", " ", path.replace("_", " "))
    return set(map(_bare_label, re.findall(r"[a-zA-Z0-9]+", rest)))


def aliases_of(participant: str) -> set[str]:
    """Return the `owners_of` a path that mean a participant, such as ``"sub-01"``."""
    return {participant, _bare_label(participant.removeprefix("sub-"))}


def _bare_label(word: str) -> str:
    """Reduce ``01``, ``S01``, ``sub1`` and ``subject001`` to ``1``."""
    return re.sub(r"^(subject|subj|sub|s)?0*(?=\d)", "", word.lower())


def protocol_of(path: str) -> str:
    """Return a label for images that should have been acquired alike: ``"task-rest bold"``."""
    entities = entities_of(path).items()
    shared = [f"{key}-{value}" for key, value in entities if key not in ("sub", "ses", "run")]
    return " ".join([*shared, suffix_of(path)])


def run_of(path: str) -> str:
    """Return an identifier shared by all echoes of one run."""
    return re.sub(r"_echo-[^_]+", "", split_name(as_bids(path))[0])


# The names of outputs


def stems(images: Iterable[str]) -> dict[str, str]:
    """Give each image the unique stem from which its outputs are named.

    If both ``x.nii.gz`` and ``x.nii`` exist, their stems are ``x`` and ``xnii``. A derivative's
    stem is moved into its participant's folder.
    """
    split = {path: split_name(path) for path in images}
    counts = Counter(stem for stem, _ in split.values())
    unique = {}
    for path, (stem, extension) in split.items():
        if counts[stem] > 1 and extension != ".nii.gz":
            stem += extension.replace(".", "")
        if is_derivative(path):
            stem = f"{owner_of_derivative(path)}/{stem.replace('../', 'outside/')}"
        unique[path] = stem
    return unique


def participant_reviews(participant: str) -> str:
    """Return the file with the acceptances that a participant's job was last given."""
    return f"{participant}/{participant}_acceptances.tsv"


def participant_page(participant: str) -> str:
    """Return the path of a participant's HTML report."""
    return f"{participant}.html"


def repair_log(when: datetime) -> str:
    """Return the path of a repair's log, named by its UTC time so that none is overwritten."""
    return f"{REPAIR_LOG_PREFIX}{when:%Y%m%dT%H%M%SZ}.tsv"


def record(stem: str) -> str:
    """Return the path of an image's stored result: ``sub-01/anat/sub-01_desc-T1w_flipqc.json``."""
    return _derivative_stem(stem) + RECORD_ENDING


def figures(stem: str) -> str:
    """Return the path of the file that stores an image's figures for the participant's page."""
    return _derivative_stem(stem) + FIGURES_ENDING


def regions(stem: str) -> str:
    """Return the path of a BOLD run's measurements in the regions of an atlas."""
    return _derivative_stem(stem) + REGIONS_ENDING


def fingerprint(stem: str) -> str:
    """Return the path of an image's fingerprint for the identity check."""
    return _derivative_stem(stem) + FINGERPRINT_ENDING


def key_figure(stem: str, label: str, extension: str) -> str:
    """Return the path of the figure that illustrates a flag on the group page.

    `label` is ``"flip"`` or the code of a finding, and `extension` is ``".webp"`` or ``".png"``.
    """
    return f"{_derivative_stem(stem)}_key-{label}{extension}"


def key_label(name: str) -> str | None:
    """Return the label in a path that `key_figure` made, or None for any other output."""
    match = re.search(r"_key-(\w+)\.(webp|png)$", name)
    return match[1] if match else None


def bold_map(stem: str, name: str) -> str:
    """Return the path of a BOLD run's voxelwise map, such as ``"tsnr"``."""
    return f"{_derivative_stem(stem, name)}_boldmap.nii.gz"


def confounds(stem: str) -> str:
    """Return the path of a BOLD run's table of time series."""
    return f"{_derivative_stem(stem, 'confounds')}_timeseries.tsv"


def aligned(stem: str, orientation: str) -> str:
    """Return the path of an image's reference as registered to it, "original" or "flipped"."""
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
