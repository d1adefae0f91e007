"""Colour scales for maps."""

from functools import cache

import numpy as np

from bids_flipqc.arrays import Array

# Evenly spaced. Viridis and magma are Smith and van der Walt's (CC0).
_STOPS = {
    "gray": "000000 ffffff",
    "viridis": "440154 481f70 443983 3b528b 31688e 287c8e 21918c 20a486 35b779 5ec962 90d743 "
    "c8e020 fde725",
    "magma": "000004 100b2d 2c115f 51127c 721f81 932b80 b73779 d8456c f1605d fc8961 feb078 "
    "fed799 fcfdbf",
}


def stops(scale: str) -> list[str]:
    """As CSS colours."""
    return [f"#{each}" for each in _STOPS[scale].split()]


def coloured(levels: Array, scale: str) -> Array:
    """Bytes of any shape as colours (..., 3)."""
    return np.asarray(_table(scale).take(levels, axis=0))


@cache
def _table(scale: str) -> Array:
    known = np.frombuffer(bytes.fromhex(_STOPS[scale]), np.uint8).reshape(-1, 3)
    places = np.linspace(0, 255, len(known))
    channels = [np.interp(np.arange(256), places, channel) for channel in known.T]
    return np.asarray(np.column_stack(channels).round().astype(np.uint8))
