"""The words for a point in standard space. Lengths are for an adult, and go with `scale`."""

from bids_flipqc.arrays import Array
from bids_flipqc.regions.atlas import Atlas

# Two alignments lie between a run and standard space; nearer than this they could cross over.
_MIDLINE_MM = 4.0
# Many atlases label only the grey matter.
_REACH_MM = 8.0


def describe(
    position_mm: Array, space: str, atlas: Atlas | None, midline_mm: float = 0, scale: float = 1
) -> str:
    """Such as "in Putamen, in the left hemisphere, at MNI (-24, 3, 2)"."""
    rightward_mm = position_mm[0] - midline_mm
    side = f"in the {'right' if rightward_mm > 0 else 'left'} hemisphere"
    if abs(rightward_mm) < _MIDLINE_MM * scale:
        side = "near the midline"
    numbers = ", ".join(
        f"{round(each, 0 if scale > 0.5 else 1) + 0:g}" for each in position_mm.tolist()
    )
    place = f"{side}, at {space} ({numbers})"
    for word, reach_mm in (("in", 0.0), ("near", _REACH_MM * scale)):
        if name := atlas and atlas.name_near(position_mm, reach_mm):
            return f"{word} {name}, {place}"
    return place
