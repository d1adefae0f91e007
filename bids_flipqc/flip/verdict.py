"""From a comparison to a verdict, or to the reason why there is none.

The thresholds are set by `benchmarks/accuracy.py`; docs/performance.md gives the margins.
"""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.flip.evidence import Comparison
from bids_flipqc.flip.result import EVIDENCE_THRESHOLD

MIN_FIT = 0.12
MIN_FIT_RATIO = 1.3
MIN_BLOCKS = 30
MIN_COUNTERPART = 0.1
STRONG_FIT = 0.8


def is_decisive(comparison: Comparison) -> bool:
    c = comparison
    return (
        c.evidence >= EVIDENCE_THRESHOLD
        and c.best_fit >= max(MIN_FIT, MIN_FIT_RATIO * min(c.fits))
        and c.blocks >= MIN_BLOCKS
        and (c.counterpart >= MIN_COUNTERPART or c.best_fit >= STRONG_FIT)
    )
