"""Process-wide settings that make the commands faster. None of them changes a result.

Only the commands apply them. The Python API leaves its caller's process as it is.
"""

import atexit
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

# The arrays are too small to gain from threads. The work is spread over processes instead.
_THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Imports and a dataset's stored results make millions of objects that are never freed. Searching
# them for garbage at the usual rate, and once more on exit, would take a quarter of the time.
_GC_THRESHOLD = 2_000_000


@contextmanager
def tuned_process() -> Iterator[None]:
    """Apply the settings. NumPy reads the thread limits only if it has not been imported yet."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    usual_thresholds = gc.get_threshold()
    gc.set_threshold(_GC_THRESHOLD)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        # This moves every object to the collector's oldest generation. Otherwise the usual
        # thresholds would start a collection of them all at once.
        gc.freeze()
        gc.unfreeze()
        gc.set_threshold(*usual_thresholds)
