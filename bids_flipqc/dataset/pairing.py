"""Which anatomical each image is checked against."""

from bids_flipqc.dataset.index import Image

REFERENCE_KINDS = ("T1w", "T2w")
CHECKED_KINDS = (*REFERENCE_KINDS, "FLAIR", "bold", "sbref", "dwi", "epi", "asl")


def why_left_out(image: Image) -> str | None:
    """The reason why an image gets a header audit and nothing more, if it does."""
    part = image.entities.get("part", "mag")
    if part != "mag":
        return f"Left out: part-{part} images show no anatomy to align or measure."
    if image.kind not in CHECKED_KINDS:
        return f"Left out: the flip check does not cover {image.kind} images."
    return None


def references(image: Image, images: list[Image]) -> list[Image]:
    """An image's possible references, best first: T1w before T2w, its own session, by name.

    An anatomical may only use one that precedes it in kind or name. So each but the first is
    checked once, and all of a participant's checks link up.
    """
    if why_left_out(image):
        return []
    anatomicals = sorted(
        (other for other in images if other.kind in REFERENCE_KINDS and not why_left_out(other)),
        key=lambda other: (other.kind, other.path),
    )
    if image in anatomicals:
        anatomicals = anatomicals[: anatomicals.index(image)]
    return sorted(anatomicals, key=lambda other: (other.kind, other.session != image.session))


def echo_groups(images: list[Image]) -> list[list[Image]]:
    """The images in order, with the echoes of one run together and first echo first."""
    groups: dict[object, list[Image]] = {}
    for image in images:
        shared = tuple(item for item in image.entities.items() if item[0] != "echo")
        is_echo = image.kind == "bold" and "echo" in image.entities
        groups.setdefault(shared if is_echo else image.path, []).append(image)
    return [
        sorted(group, key=lambda image: image.entities.get("echo", "").zfill(4))
        for group in groups.values()
    ]
