"""The words for a point in standard space. Lengths are for an adult, and go with `scale`."""

from dataclasses import dataclass

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume
from bids_flipqc.regions.atlas import Atlas

# Two alignments lie between a run and standard space; nearer than this they could cross over.
_MIDLINE_MM = 4.0
_CENTRED_MM = 2.0
# Many atlases label only the grey matter.
_REACH_MM = 8.0


@dataclass(frozen=True)
class Space:
    """`name` is what its coordinates are called."""

    name: str
    midline_mm: float = 0.0
    scale: float = 1.0

    @classmethod
    def about(cls, name: str, brain: Volume, scale: float) -> "Space":
        """The midline is x = 0 by convention, which a study's own template may not keep."""
        middle_mm = float(brain.positions(brain.data)[0].mean())
        return cls(name, middle_mm * (abs(middle_mm) > _CENTRED_MM * scale), scale)


def describe(position_mm: Array, space: Space, atlas: Atlas | None) -> str:
    """Such as "in Putamen, in the left hemisphere, at MNI (-24, 3, 2)"."""
    rightward_mm, scale = position_mm[0] - space.midline_mm, space.scale
    side = f"in the {'right' if rightward_mm > 0 else 'left'} hemisphere"
    if abs(rightward_mm) < _MIDLINE_MM * scale:
        side = "near the midline"
    numbers = ", ".join(
        f"{round(each, 0 if scale > 0.5 else 1) + 0:g}" for each in position_mm.tolist()
    )
    place = f"{side}, at {space.name} ({numbers})"
    for word, reach_mm in (("in", 0.0), ("near", _REACH_MM * scale)):
        if name := atlas and atlas.name_near(position_mm, reach_mm):
            return f"{word} {name}, {place}"
    return place
