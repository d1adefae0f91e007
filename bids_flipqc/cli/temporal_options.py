"""The flags of the temporal metrics, which `bids-flipqc` and `flipqc bold` share."""

from typing import Any

from bids_flipqc.cli.common import number


def add_temporal_options(group: Any, masks: Any) -> None:
    masks.add_argument(
        "-t",
        "--threshold",
        type=number(),
        metavar="N",
        help="mask the voxels whose mean is at least N (default: an automatic mask)",
    )
    group.add_argument(
        "-s",
        "--noise-percent",
        "--snr-percent",
        type=number(0, 100),
        metavar="PERCENT",
        help="the darkest share of voxels, taken as noise for the spatial SNR (default: 5, and of "
        "the voxels above 0 if the background is zeroed)",
    )
    group.add_argument(
        "--head-radius",
        type=number(0),
        metavar="MM",
        help="the radius at which turns count as motion (default: 50, or less for a small animal)",
    )
    group.add_argument("-x", "--no-maps", action="store_true", help="write no NIfTI maps")
    group.add_argument("--ssd-series", action="store_true", help="write the SSD as a 4D series too")
    group.add_argument("--no-motion", action="store_true", help="skip the motion estimate")
