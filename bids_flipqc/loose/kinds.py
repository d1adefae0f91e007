"""Work out the BIDS suffix of an image with any name.

The sources are, from the most trusted: a BIDS name, a gradient table, the sidecar, the words of the
series' description or else of the file's name, and the content. A guess must not decide a verdict,
so whatever is in doubt gets a kind that has only the checks that suit any image.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bids_flipqc.bids import names, suffixes
from bids_flipqc.bids.gradient_files import MAX_UNWEIGHTED_B, read_bvals
from bids_flipqc.bids.sidecars import Sidecars
from bids_flipqc.checks.content.phase import find_phase
from bids_flipqc.checks.images import ImageFile, load_image
from bids_flipqc.checks.labels.content import is_label_image, is_probability_map
from bids_flipqc.checks.laterality.maturity import measure_maturity
from bids_flipqc.findings import InputError
from bids_flipqc.image.reference_volume import b0_volumes_by_brightness
from bids_flipqc.image.scan import Scan
from bids_flipqc.loose.discovery import LooseImage
from bids_flipqc.registration.template import FailedRegistration

# Each pattern matches whole words, and the first that does wins.
_BY_IMAGE_TYPE = {
    "fieldmaphz": "fieldmap",
    "adc": "ADC",
    "eadc|exp": "expADC",
    "colfa": "colFA",
    "fa": "FA",
    "tracew?|isodwi|isotropic|calc bvalue": "trace",
    "t1 map": "T1map",
    "t2 map": "T2map",
    "projection|mip|screen save|tensor|ttest|glm|design|(rel)?cbf|subtraction": "derived",
}
_BY_WORDS = {
    "sbref": "sbref",
    "adc": "ADC",
    "colfa": "colFA",
    "(dwi|dti|diff).* fa$": "FA",
    "tracew?": "trace",
    "mp2rage": "MP2RAGE",
    "t1 ?map": "T1map",
    "t2 ?map": "T2map",
    "flair|da(rk)? ?fl(uid)?|tirm": "FLAIR",
    "m0(scan)?": "m0scan",
    "(pc?)?asl": "asl",
    "dwi|dti|diff(usion)?|dmri": "dwi",
    "bold|(rs)?fmri|func|rest(ing)?|task": "bold",
    "epi|ep2d": "epi",
    "swi|t2 ?star": "T2starw",
    "tof|angio": "angio",
    "t2w?": "T2w",
    "pdw?": "PDw",
    "t1w?|mp ?rage|f?spgr|bravo": "T1w",
    # Before a number, it is a flip angle.
    r"fa(?! ?\d)|famap": "FA",
}
_PARTS = {"phase|p": "phase", "real|r": "real", "imaginary|i": "imag"}
# dcm2niix appends these to the name of a series' further files.
_POSTFIXES = re.compile(r"(_(e\d+|ph|real|imaginary|fieldmaphz|ADC))+$")
_PART_POSTFIXES = {"ph": "phase", "real": "real", "imaginary": "imag"}
_SCOUT = r"\w*scout|survey|3 ?pl(ane)?|locali[sz]er|loc"
# A localiser has a few slices, or up to 20 that are far apart. Any other image can be checked.
_FEW_SLICES, _MAX_LOCALISER_SLICES, _MAX_SLICE_SPACING_MM = 9, 20, 8
# FA is at most 1, or 1.22 where a fit gives negative eigenvalues.
_MAX_FRACTION = 1.25
# With fewer volumes, a series may as well be the echoes of an anatomical.
_MIN_UNNAMED_RUN_VOLUMES = 10
# Anatomicals are at least this fine within a slice, and few EPIs are.
_MAX_ANATOMICAL_VOXEL_MM = 1.3
# White over grey matter. Adults' T1w images measure 1.2 or more, and a FLAIR is below 1.
_MIN_T1W_CONTRAST = 1.05
# Four FA maps, which may be stored times 1,000, measured 1.7 to 2.2.
_MAX_UNNAMED_T1W_CONTRAST = 1.65
# The laterality model is not validated on these, though it may fit them.
_MAY_LOOK_T1_WEIGHTED = ("FLAIR", "MP2RAGE", "T1map", "FA")
_CONTENT = "its content"
_BIDS_NAME, _BIDS_GUESS, _NAME = "its BIDS name", "its BidsGuess", "its name"


@dataclass(frozen=True)
class Kind:
    """An image's suffix, the `source` of that guess, and its BIDS entities, such as ``part``."""

    suffix: str
    source: str
    entities: tuple[tuple[str, str], ...] = ()

    @property
    def label(self) -> str:
        """The entities and suffix as BIDS writes them."""
        return "_".join([*(f"{key}-{value}" for key, value in self.entities), self.suffix])

    def numbered(self, number: int) -> "Kind":
        """Return it with the entity ``copy``, which sets an image apart from its namesakes."""
        return replace(self, entities=(*self.entities, ("copy", str(number))))


_UNKNOWN = Kind("image", "nothing")


def series_stem(image: LooseImage) -> str:
    """Return the part of a name that dcm2niix gives to all files of a series."""
    return _POSTFIXES.sub("", image.stem)


def guess_kind(image: LooseImage, scan: Scan | None) -> Kind:
    """Guess what an image is. `scan` is None if it cannot be opened."""
    name = image.path.name
    if name.startswith("sub-") and names.suffix_of(name) in suffixes.SUFFIXES:
        kind = Kind(names.suffix_of(name), _BIDS_NAME, tuple(names.entities_of(name).items()))
    elif scan is None:
        return _UNKNOWN
    else:
        kind = _declared_kind(image, scan)
    # The checks report damaged voxels.
    with suppress(InputError):
        kind = _fitted_to_content(kind, image, scan) if scan else kind
    return kind


def _words(text: object) -> str:
    return " ".join(re.findall(r"[a-z0-9]+", str(text).lower()))


def _has(pattern: str, words: str) -> bool:
    return bool(re.search(rf"\b({pattern})\d*\b", words))


def _first_match(patterns: dict[str, str], words: str) -> str | None:
    return next((value for pattern, value in patterns.items() if _has(pattern, words)), None)


def _declared_kind(image: LooseImage, scan: Scan) -> Kind:
    metadata = image.metadata
    image_type, guessed = _words(metadata.get("ImageType", "")), metadata.get("BidsGuess")
    converters = names.suffix_of(str(guessed[-1])) if isinstance(guessed, list) and guessed else ""
    # A converter may put its folder's name into every file's, so a description goes first.
    description = metadata.get("SeriesDescription") or metadata.get("ProtocolName")
    words = _words(description or image.stem)
    by_words = "its series description" if description else _NAME
    postfixes = image.stem.removeprefix(series_stem(image)).replace("_", " ")

    is_epi = _has("ep", _words(metadata.get("ScanningSequence", ""))) or converters == "bold"
    named = _first_match(_BY_WORDS, words)
    is_scout = _has(_SCOUT, f"{words} {image_type} {_words(converters)}")
    is_localiser = is_scout and not (is_epi or named) and _is_sparse(scan)
    candidates = [
        ("dwi" if _has_weighted_volumes(image, scan) else None, "its gradient table"),
        (_first_match(_BY_IMAGE_TYPE, image_type), "its ImageType"),
        (_first_match({"ADC": "ADC", "fieldmaphz": "fieldmap"}, postfixes), _NAME),
        ("localizer" if is_localiser else None, by_words),
        ("sbref" if _has("sbref", words) else None, by_words),
        (converters if converters in suffixes.SUFFIXES else None, _BIDS_GUESS),
        ("pet" if metadata.get("Modality") == "PT" else None, "its Modality"),
        (named, by_words),
        ("epi" if is_epi else None, "its ScanningSequence"),
        # A scout of the whole head is checked, but may only look like a T1w.
        (_UNKNOWN.suffix if is_scout and description else None, by_words),
        (_UNKNOWN.suffix, _UNKNOWN.source),
    ]
    suffix, source = next((suffix, source) for suffix, source in candidates if suffix)

    entities = []
    echoes = [metadata.get("EchoNumber"), *re.findall(r"\be(\d+)", postfixes)]
    if echo := next((each for each in echoes if str(each).isdecimal()), None):
        entities.append(("echo", str(echo)))
    part = _first_match(_PARTS, image_type) or _part_by_name(postfixes, scan)
    if part and not suffixes.exemption_reason(f"_{suffix}"):
        entities.append(("part", part))
    return Kind(suffix, source, tuple(entities))


def _part_by_name(postfixes: str, scan: Scan) -> str | None:
    """A name such as ``T1_real`` exempts no image that has the values of a magnitude."""
    with suppress(InputError):
        part = _first_match(_PART_POSTFIXES, postfixes)
        if part and (_value_range(scan)[0] < 0 or _holds_phase(scan)):
            return part
    return None


def _value_range(scan: Scan) -> tuple[float, float]:
    """Return the lowest and highest finite intensity of the first volume, extended to 0."""
    values = scan.take([0])[0] * scan.slope + scan.intercept
    finite = values[np.isfinite(values)]
    return float(finite.min(initial=0)), float(finite.max(initial=0))


def _is_sparse(scan: Scan) -> bool:
    """Return whether a scan has a localiser's coverage. A functional localiser is a run."""
    axis = int(np.argmin(scan.shape))
    is_spread = np.linalg.norm(scan.affine[:3, axis]) > _MAX_SLICE_SPACING_MM
    most_slices = _MAX_LOCALISER_SLICES if is_spread else _FEW_SLICES
    return scan.n_volumes < _MIN_UNNAMED_RUN_VOLUMES and scan.shape[axis] <= most_slices


def _has_weighted_volumes(image: LooseImage, scan: Scan) -> bool:
    """A damaged or incomplete table counts, so that it is reported. One of only b=0 does not."""
    if scan.n_volumes == 1 or image.sidecars.keys().isdisjoint({".bval", ".bvec"}):
        return False
    with suppress(InputError):
        if bval := image.sidecars.get(".bval"):
            return bool(read_bvals(bval, str(bval), scan.n_volumes).max() > MAX_UNWEIGHTED_B)
    return True


def _fitted_to_content(kind: Kind, image: LooseImage, scan: Scan) -> Kind:
    """Settle by the voxels what the names leave open, and overrule what they cannot mean."""
    if suffixes.exemption_reason(f"_{kind.label}") or suffixes.LOOSE_KINDS.get(kind.suffix):
        return kind
    if kind.source == _BIDS_NAME and kind.suffix != "T1w":
        return kind
    is_undeclared = kind.source != _BIDS_NAME and "ImageType" not in image.metadata
    if is_undeclared and _holds_phase(scan):
        return Kind(kind.suffix, _CONTENT, (*kind.entities, ("part", "phase")))
    if scan.n_volumes == 1:
        suffix = _suffix_of_volume(kind, scan)
    else:
        suffix = _suffix_of_series(kind, image, scan)
    return kind if suffix == kind.suffix else replace(kind, suffix=suffix, source=_CONTENT)


def _holds_phase(scan: Scan) -> bool:
    """Return whether all of a scan is phase. One that mixes it with magnitude is a fault."""
    loaded = load_image(scan.name, scan, None)
    finding = find_phase(ImageFile(_UNKNOWN.suffix, scan, Sidecars(), None, loaded))
    return finding is not None and "others" not in finding.values


def _suffix_of_volume(kind: Kind, scan: Scan) -> str:
    """Take a 3D image for a T1w if it fits the adults' template, with bright white matter.

    An infant's or a misoriented T1w does not fit, so a failure overrules only a file's name. The
    laterality check needs that same fit, and then gives no verdict.
    """
    # A word of a name may mean something else, as "t2" does in a second visit's.
    is_open = kind.source in (_NAME, _UNKNOWN.source) and kind.suffix not in _MAY_LOOK_T1_WEIGHTED
    if is_open and _is_map(scan):
        return _UNKNOWN.suffix
    if is_open or kind.suffix == "T1w":
        fit = load_image(scan.name, scan, None).model_registration
        if not isinstance(fit, FailedRegistration):
            maturity = measure_maturity(fit.model.template, fit.nonlinear, fit.head, brain_size=1)
            if kind.suffix != "T1w" and maturity.contrast > _MAX_UNNAMED_T1W_CONTRAST:
                return "anat" if _is_fine(scan) else _UNKNOWN.suffix
            return "T1w" if maturity.contrast >= _MIN_T1W_CONTRAST else "anat"
    if is_open and kind.suffix in ("T1w", _UNKNOWN.suffix):
        return "anat" if _is_fine(scan) else _UNKNOWN.suffix
    return {"bold": "sbref", "dwi": "epi"}.get(kind.suffix, kind.suffix)


def _is_map(scan: Scan) -> bool:
    """Return whether a volume holds fractions or labels. FA, too, has bright white matter."""
    is_fraction = _value_range(scan)[1] <= _MAX_FRACTION
    return is_fraction or is_probability_map(scan) or is_label_image(scan)


def _suffix_of_series(kind: Kind, image: LooseImage, scan: Scan) -> str:
    if kind.suffix == "dwi" and not _has_weighted_volumes(image, scan):
        # Converters write no table for a series of b=0 volumes.
        return "dwi" if b0_volumes_by_brightness(scan) else "epi"
    is_volume = kind.suffix == "FA" or suffixes.rank(f"_{kind.suffix}") <= suffixes.Rank.ANATOMICAL
    is_open = kind.suffix in ("epi", _UNKNOWN.suffix) or (is_volume and kind.source == _NAME)
    if is_open and kind.source != _BIDS_GUESS and scan.n_volumes >= _MIN_UNNAMED_RUN_VOLUMES:
        return _UNKNOWN.suffix if b0_volumes_by_brightness(scan) else "bold"
    return kind.suffix


def _is_fine(scan: Scan) -> bool:
    return bool(np.median(np.linalg.norm(scan.affine[:3, :3], axis=0)) <= _MAX_ANATOMICAL_VOXEL_MM)
