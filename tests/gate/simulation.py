"""Tiny images and a simulated flip check, so that the gate is tested without any registration."""

import hashlib
import os

import numpy as np

from bids_flipqc import FlipResult
from bids_flipqc.bids.layout import ParticipantLayout
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.base import StepResult
from bids_flipqc.checks.flip.compute import FlipOutcome
from bids_flipqc.checks.laterality.compute import LateralityOutcome
from bids_flipqc.checks.laterality.result import LateralityResult
from bids_flipqc.checks.orientation.step import ORIENTATION
from bids_flipqc.findings import explain, make_finding
from bids_flipqc.registration.template import FailedRegistration
from bids_flipqc.testing.demo import nifti
from tests.helpers import bids_flipqc, make_dataset, save, table


def head(person=0, mirrored=False, contrast=1, variant=0):
    """Return an image whose one bright voxel encodes its left-right order, person and contrast.

    Contrasts 0 and 2 cannot be registered to each other. Each `variant` has other file content.
    """
    data = np.full((8, 8, 8), 100, np.int16)
    data[6 if mirrored else 1, person, contrast] = 1000
    data[3, 3, 7] += variant
    return nifti(data, np.diag([3.0, 3, 3, 1]))


class SimulatedReference:
    as_fixed = None

    def __init__(self, image):
        self.image = image


def flip_check(reference, image, cost):
    """Read the verdict from the positions of the two images' bright voxels."""
    ours, theirs = (
        np.unravel_index(i.volume.data.argmax(), (8,) * 3) for i in (image, reference.image)
    )
    if ours[1] != theirs[1] or abs(ours[2] - theirs[2]) > 1:
        return FlipOutcome(FlipResult(verdict="INCONCLUSIVE", reason="It does not fit."))
    return FlipOutcome(FlipResult(verdict="NO_FLIP" if ours[0] == theirs[0] else "DO_FLIP"))


def index_only_for_filters(layout, root, index=ParticipantLayout._index_afresh):
    """Without a filter the index excludes nothing, and takes half of a simulated run's time."""
    if layout._selection.entities:
        index(layout, root)


def install(patch, digests=False):
    """Replace every registration with its simulation."""
    patch.setattr("bids_flipqc.checks.images.PreparedImage", SimulatedReference)
    patch.setattr("bids_flipqc.checks.images.compute_flip", flip_check)
    unregistered = FailedRegistration(explain("simulated", "is simulated"))
    patch.setattr("bids_flipqc.checks.images.LoadedImage.model_registration", unregistered)
    patch.setattr("bids_flipqc.checks.images.LoadedImage.template_to_image", None)
    patch.setattr(type(ORIENTATION), "run", lambda *_: StepResult())
    # Beside the one bright voxel, every slice looks blank.
    patch.setattr("bids_flipqc.checks.conversion.continuity.find_blank_end", lambda _: None)
    if not digests:
        # Many of these images have the same voxels, which is not what the tests are about.
        patch.setattr("bids_flipqc.checks.record.Record.voxels", None)
    patch.setattr(ParticipantLayout, "_index_afresh", index_only_for_filters)
    patch.setattr(os, "fsync", lambda _: None)


def decide_laterality(patch):
    """Give each T1w a laterality, which is read from the position of its bright voxel."""

    def check_loaded_laterality(t1w, *_):
        data = t1w.image.volume.data
        if np.unravel_index(data.argmax(), data.shape)[0] < 4:
            return LateralityOutcome(LateralityResult(side="TYPICAL", score=1.0)), ()
        finding = make_finding(Code.ANATOMICAL_MIRRORED, explain("simulated", "It is mirrored."))
        return LateralityOutcome(LateralityResult(side="MIRRORED", score=-1.0)), (finding,)

    patch.setattr(
        "bids_flipqc.checks.laterality.step.check_loaded_laterality", check_loaded_laterality
    )


def path_of(name, label="1"):
    """Return the path of an image from a short name such as "ses-a_task-x_sbref"."""
    session = f"{name.split('_')[0]}/" if name.startswith("ses-") else ""
    folder = "func" if "task-" in name else "anat"
    return f"sub-{label}/{session}{folder}/sub-{label}_{name}.nii"


class Study:
    """A dataset and its output folder. Images are given by their short names."""

    def __init__(self, folder, images=()):
        self.bids, self.out, self._folder = folder / "bids", folder / "out", folder
        make_dataset(self.bids, {})
        for name, image in dict(images).items():
            self.put(name, image)

    def put(self, name, image):
        (self.bids / path_of(name)).unlink(missing_ok=True)
        save(self.bids / path_of(name), image)

    def checksum(self, name):
        return hashlib.sha256((self.bids / path_of(name)).read_bytes()).hexdigest()

    def annex(self, name):
        """Turn an image into a git-annex link. Delete the returned file to drop its content."""
        path = self.bids / path_of(name)
        content = self.bids / f".git/annex/objects/MD5E-s1--{path.name}{self.checksum(name)[:8]}"
        save(content, path.read_bytes())
        self.put(name, content)
        return content

    def run(self, *arguments):
        return bids_flipqc(self.bids, self.out, *arguments)

    def failing_flags(self, *arguments):
        """Run the app, and return the (short name, code) of each flag on which it fails."""
        ran = self.run(*arguments)
        assert ran.code == (3 if ran.out else 0), ran.err
        return [
            (short_name(line.split(": ")[0]), line.split(": ")[1]) for line in ran.out.splitlines()
        ]

    def column(self, column, name="images"):
        return {
            short_name(row["image"]): row[column] for row in table(self.out / f"group_{name}.tsv")
        }

    def reviews(self, *rows):
        """Return arguments that accept these flags: (short name, code), and maybe a checksum."""
        lines = [
            f"{path_of(name) if name else 'n/a'}\t{code}\taccept\t{''.join(checksum) or 'n/a'}"
            for name, code, *checksum in rows
        ]
        text = "\n".join(["image\tcode\tdecision\tchecksum", *lines])
        return "--reviews", save(self._folder / "reviews.tsv", text)

    def filter(self, queries):
        return "--bids-filter-file", save(self._folder / "filter.json", queries)


def short_name(path):
    return path.rpartition("/")[2].partition("_")[2].removesuffix(".nii") or path
