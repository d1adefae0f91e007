"""Compute the slowest pure functions once for each input, and share the result between tests.

Many tests run the app on the same few images, and so would repeat the same registration to the
template and draw the same figures. The results are kept in files, so that forked processes
share them. A command that a test starts as a subprocess computes everything afresh, and so
does a test with the mark `afresh`, which every test that compares two computations needs.
"""

import hashlib
import os
import pickle
from importlib import import_module


def _all_arguments(*arguments, **keywords):
    return arguments, keywords


def _registration_inputs(template, t1w):
    return template.image, t1w.image.volume


def _flip_figure_inputs(outcome, underlay, **keywords):
    return outcome.result, outcome.fixed.head.volume, underlay.volume, keywords


# Each key names a function where the app calls it. Each value makes a cache key of its arguments.
FUNCTIONS = {
    "checks.laterality.compute.register_with_any_ventricles": _registration_inputs,
    "checks.flip.step.flip_figures": _flip_figure_inputs,
    "checks.bold.step.draw_run_plots": _all_arguments,
    "checks.bold.step.draw_map_mosaics": _all_arguments,
    "checks.bold.distributions._draw_strip_plot": _all_arguments,
}
enabled = True


def install(patch, folder):
    """Replace each of `FUNCTIONS` with one that keeps its results in a folder."""
    folder.mkdir(exist_ok=True)
    for path, inputs_of in FUNCTIONS.items():
        module_name, _, name = path.rpartition(".")
        module = import_module(f"bids_flipqc.{module_name}")
        patch.setattr(module, name, _reusing(getattr(module, name), inputs_of, folder))


def _reusing(function, inputs_of, folder):
    def compute_or_reuse(*arguments, **keywords):
        if not enabled:
            return function(*arguments, **keywords)
        digest = hashlib.sha256(pickle.dumps(inputs_of(*arguments, **keywords))).hexdigest()
        file = folder / f"{function.__name__}-{digest}"
        if not file.exists():
            partial = file.with_suffix(f".{os.getpid()}")
            partial.write_bytes(pickle.dumps(function(*arguments, **keywords)))
            partial.rename(file)
        return pickle.loads(file.read_bytes())

    return compute_or_reuse
