"""Images as the checks take them: one 3D reference volume each, preprocessed at most once."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names, suffixes
from bids_flipqc.bids.checksums import Checksums
from bids_flipqc.bids.sidecars import SidecarFinder, Sidecars, read_sidecars_beside
from bids_flipqc.catalogue import Verdict
from bids_flipqc.checks.conversion.slices import find_stacking_fault, slice_axes
from bids_flipqc.checks.flip.compute import FlipOutcome, compute_flip, unregistrable_result
from bids_flipqc.checks.flip.quality import reference_quality
from bids_flipqc.checks.flip.result import FlipResult, InconclusiveReason
from bids_flipqc.findings import Explanation, Finding, InputError, cause_of, explain
from bids_flipqc.image.masks import RegistrationError
from bids_flipqc.image.noise import find_noise_volumes
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import (
    ReferenceVolume,
    b0_volumes_by_brightness,
    candidate_volumes,
    reference_volume,
    sampled_volumes,
)
from bids_flipqc.image.scan import Scan
from bids_flipqc.registration.search import PreparedImage

# The flip check of two files needs neither figures nor a template. Those modules are imported on
# first use, so that `flipqc pair` starts sooner.
if TYPE_CHECKING:
    from bids_flipqc.checks.flip.overlays import Underlay
    from bids_flipqc.checks.laterality.compute import ModelRegistration
    from bids_flipqc.registration.template import AffineRegistration, FailedRegistration

# Images are checked session by session, so only a few references are in use at a time.
_MAX_CACHED_IMAGES = 4
# The reasons for an inconclusive flip check that name a fault of their own.
_REASONS_BESIDE_DAMAGE = (
    InconclusiveReason.BROKEN_CONVERSION,
    InconclusiveReason.AXES_MISORIENTED,
    InconclusiveReason.UNORIENTED_IMAGE,
    InconclusiveReason.UNORIENTED_REFERENCE,
)


@dataclass(frozen=True)
class LoadedImage:
    """An image's reference volume. What is derived from it is computed on first use.

    `path` is relative to the dataset, or as the user gave it.
    """

    path: str
    image: ReferenceVolume

    @cached_property
    def stacking_fault(self) -> Finding | None:
        """The finding that its slices are out of order, or that it holds several heads."""
        return find_stacking_fault(self.image, slice_axes(self.image.geometry.affine))

    @cached_property
    def _preparation(self) -> PreparedImage | Explanation:
        try:
            return PreparedImage(self.image)
        except RegistrationError as error:
            return error.why

    @property
    def can_be_reference(self) -> bool:
        """Whether it can be registered, and its header says which side is left."""
        return self.image.geometry.oriented and not isinstance(self._preparation, Explanation)

    def prepare(self) -> PreparedImage:
        """Return the image preprocessed for registration, or raise `RegistrationError`."""
        if isinstance(self._preparation, Explanation):
            raise RegistrationError(self._preparation)
        return self._preparation

    def require_oriented(self) -> PreparedImage:
        """As `prepare`, but raise also if the header does not say which side is left."""
        prepared = self.prepare()
        if not self.image.geometry.oriented:
            why = explain("orientation_missing", "does not say which side is left")
            raise RegistrationError(why)
        return prepared

    @cached_property
    def model_registration(self) -> "ModelRegistration | FailedRegistration":
        """The nonlinear registration of a T1w to the bundled template."""
        from bids_flipqc.checks.laterality.compute import register_t1w_to_model
        from bids_flipqc.checks.laterality.model import load_model
        from bids_flipqc.registration.template import FailedRegistration

        try:
            return register_t1w_to_model(load_model(), self.require_oriented())
        except RegistrationError as error:
            return FailedRegistration(error.why)

    @cached_property
    def template_to_image(self) -> Array | None:
        """The (4, 4) affine from the bundled template to the image's world, in mm, if it fits."""
        is_t1w = names.suffix_of(self.path) == "T1w"
        registration = self.model_registration if is_t1w else self.any_contrast_registration
        return registration.template_to_scan if registration else None

    @cached_property
    def any_contrast_registration(self) -> "AffineRegistration | None":
        """The best affine registration to the bundled template, however poor, if there is one."""
        from bids_flipqc.checks.laterality.model import load_model
        from bids_flipqc.registration.template import register_any_contrast

        try:
            return register_any_contrast(load_model().template, self.require_oriented())
        except RegistrationError:
            return None

    @cached_property
    def underlay(self) -> "Underlay":
        """The image as it is drawn beneath the edges of the images that are compared with it."""
        from bids_flipqc.checks.flip.overlays import Underlay

        return Underlay(self.image.volume, self.prepare().moving.scale)


@dataclass(frozen=True)
class ImageFile:
    """One opened file, in a dataset or not. `selected_volumes` are from `select_volumes`."""

    suffix: str
    scan: Scan
    sidecars: Sidecars
    selected_volumes: list[int] | None
    loaded: LoadedImage

    @property
    def is_anatomical(self) -> bool:
        """Whether its suffix is that of an anatomical image or a quantitative map."""
        return suffixes.rank(f"_{self.suffix}") <= suffixes.Rank.ANATOMICAL


def select_volumes(path: str, scan: Scan, sidecars: Sidecars) -> list[int] | None:
    """Choose the volumes from which a series' reference volume is made, or None if any will do.

    They are those that a ``.bval`` or ``aslcontext.tsv`` singles out, less any noise scans, or else
    the brightest of a series that looks diffusion-weighted. Datasets, single files and repair all
    use this rule.
    """
    tabled = sidecars.volumes_to_register
    if tabled is not None and names.suffix_of(path) == "asl":
        return tabled
    if tabled is not None:
        # Without noise volumes, `reference_volume` then needs no second pass.
        scan.retain([*sampled_volumes(scan), *candidate_volumes(scan, tabled)])
        noise = find_noise_volumes(scan, tabled)
        others = [index for index in range(scan.n_volumes) if index not in noise]
        return [index for index in tabled if index not in noise] or others
    is_anatomical = suffixes.rank(path) <= suffixes.Rank.ANATOMICAL
    if is_anatomical or names.suffix_of(path) in suffixes.BOLD_SUFFIXES:
        return None
    return b0_volumes_by_brightness(scan)


def load_image(path: str, scan: Scan, volumes: list[int] | None) -> LoadedImage:
    """Read an image's reference volume, given the result of `select_volumes`."""
    return LoadedImage(path, reference_volume(scan, volumes))


def open_single_file(scan: Scan, file: Path | None, suffix: str | None = None) -> ImageFile:
    """Read an image outside a dataset, with the sidecars beside `file`.

    Without a `suffix`, that of its name is taken, which may be none that BIDS knows.
    """
    sidecars = read_sidecars_beside(file, scan.n_volumes) if file else Sidecars()
    volumes = select_volumes(scan.name, scan, sidecars)
    loaded = load_image(scan.name, scan, volumes)
    return ImageFile(suffix or names.suffix_of(scan.name), scan, sidecars, volumes, loaded)


def load_single_image(scan: Scan, file: Path | None) -> tuple[LoadedImage, tuple[Finding, ...]]:
    """Return the reference volume of `open_single_file`, and the findings on its sidecars."""
    opened = open_single_file(scan, file)
    return opened.loaded, opened.sidecars.findings


def compare_images(image: LoadedImage, reference: LoadedImage, cost: str) -> FlipOutcome:
    """Run the flip check, which is inconclusive if an image is broken or cannot be registered."""
    if image.stacking_fault:
        return broken_outcome("image", image.stacking_fault, image)
    try:
        outcome = compute_flip(reference.prepare(), image.image, cost)
    except RegistrationError as error:
        result = unregistrable_result("reference", error)
        outcome = FlipOutcome(replace(result, findings=image.image.geometry.findings))
    if outcome.result.verdict == Verdict.INCONCLUSIVE and reference.stacking_fault:
        return broken_outcome("reference", reference.stacking_fault, image)
    return outcome


def broken_outcome(role: str, fault: Finding, image: LoadedImage) -> FlipOutcome:
    """Return the outcome for a pair whose "image" or "reference" has a fault that stops checks."""
    template = "The {role} is broken. {text} Convert it again."
    why = fault.explanation.within(template, role=role, code=fault.code)
    why = replace(why, reason_code=InconclusiveReason.BROKEN_CONVERSION.value)
    result = FlipResult(verdict=Verdict.INCONCLUSIVE, findings=image.image.geometry.findings)
    return FlipOutcome(result.explained_by(why))


def blame_damage(
    result: FlipResult, of_image: Iterable[Finding], of_reference: Iterable[Finding]
) -> FlipResult:
    """Give the damage among a pair's findings as the reason why its flip check is inconclusive."""
    is_explained = result.reason_code in _REASONS_BESIDE_DAMAGE
    if result.verdict != Verdict.INCONCLUSIVE or is_explained:
        return result
    for role, findings in (("image", of_image), ("reference", of_reference)):
        if cause := cause_of(Verdict.INCONCLUSIVE, findings):
            why = cause.explanation.within(
                "The {role} is damaged ({code}), which may be why there is no verdict.",
                role=role,
                code=cause.code,
            )
            return result.explained_by(replace(why, reason_code=InconclusiveReason.DAMAGED.value))
    return result


class ImageCache:
    """The images of a dataset that were used last, and the latest flip check between two.

    `latest_motion` keeps the latest BOLD run's (n_volumes, 6) motion for its other echoes.
    """

    def __init__(self, files: Checksums, sidecars: SidecarFinder, cost: str) -> None:
        self.files, self.sidecars, self._cost = files, sidecars, cost
        self.latest_motion: dict[str, Array] = {}
        self._images: dict[str, LoadedImage | None] = {}
        self._latest_check: dict[tuple[str, str], FlipOutcome] = {}

    def add(self, path: str, image: LoadedImage | None) -> None:
        """Keep an image, or the fact that it cannot be read, in place of the least recent one."""
        self._images.pop(path, None)
        self._images = dict([*self._images.items(), (path, image)][-_MAX_CACHED_IMAGES:])

    def load(self, path: str) -> LoadedImage | None:
        """Return an image by its path in the dataset, or None if it cannot be read."""
        image = self._images[path] if path in self._images else self._read(path)
        self.add(path, image)
        return image

    def quality(self, path: str) -> float:
        """Rate an image as a reference. Higher is better, and 0 is unusable."""
        image = self.load(path)
        try:
            fixed = image.prepare().as_fixed if image else None
        except RegistrationError:
            return 0.0
        return reference_quality(fixed) if fixed else 0.0

    def compare(self, image: LoadedImage, reference: LoadedImage) -> FlipOutcome:
        """Run the flip check, unless this pair was the last to be checked."""
        pair = image.path, reference.path
        if pair not in self._latest_check:
            # The previous outcome's arrays are freed before the new ones are made.
            self._latest_check.clear()
            self._latest_check[pair] = compare_images(image, reference, self._cost)
        return self._latest_check[pair]

    def _read(self, path: str) -> LoadedImage | None:
        # The checksum comes first, so that a change during the reading makes the result stale.
        self.files.of(path)
        try:
            scan = open_scan(self.files.root / path, path)
            sidecars = self.sidecars.read(path, scan.n_volumes)
            return load_image(path, scan, select_volumes(path, scan, sidecars))
        except InputError:
            return None
