"""Draw the figure of docs/accuracy.md from the files that `benchmarks.accuracy --keep` wrote.

python -m benchmarks.accuracy_figure OUT.svg KEPT.jsonl [KEPT.jsonl ...]
"""

import argparse
import json
from collections import Counter, defaultdict
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

from benchmarks.accuracy import Task, outcome

# The stresses that each bar pools.
BARS = {
    "As stored, mirrored or reordered": ("protocol", "plain"),
    "Any image as the reference": ("any_reference", "one_scanner"),
    "Header off by up to 45° and 40 mm": ("header",),
    "Heads turned by up to 90°": ("position",),
    "Heads nodded or tilted by up to 90°": ("nod_tilt",),
    "Scaled to an animal's size": ("sizes",),
    "5 mm slices": ("thick",),
    "Lesions of radius 30 and 50 mm": ("lesions",),
    "Each named cost function": ("costs",),
    "Simulated FLAIR, PET, UNIT1, T1 map": ("mixed", "clinic", "other_kinds"),
    "Simulated in-plane T1w": ("inplane",),
    "40 mm central slabs": ("slabs",),
    "30 mm outer slabs": ("outer",),
    "Noise, bias, blur, lost contrast": ("degraded",),
    "Simulated PET with 8 mm slices": ("pet",),
    "Symmetrised brains*": ("symmetric",),
    "Opposite hemispheres*": ("hemispheres",),
    "Different people*": (
        *("strangers", "stranger_slabs", "crowd"),
        *("any_strangers", "scanner_strangers", "made_strangers", "turned_strangers"),
    ),
}
COLOURS = {
    "right": "#0072b2",
    "inconclusive": "#cccccc",
    "false alarm": "#e69f00",
    "wrong": "#d55e00",
}


def count_outcomes(paths):
    """Return the outcomes of each bar that has any."""
    by_stress = defaultdict(Counter)
    for path in paths:
        for task, rows in map(json.loads, path.read_text().splitlines()):
            by_stress[Task(*task).stress].update(map(outcome, rows))
    pooled = {
        bar: sum((by_stress[name] for name in names), Counter()) for bar, names in BARS.items()
    }
    return {bar: counts for bar, counts in pooled.items() if counts}


def draw(pooled):
    """Return a figure with one stacked bar for each count of outcomes."""
    figure = Figure(figsize=(8.5, 1.3 + 0.28 * len(pooled)), layout="constrained")
    axes, left = figure.subplots(), [0.0] * len(pooled)
    for name, colour in COLOURS.items():
        percents = [100 * counts[name] / counts.total() for counts in pooled.values()]
        axes.barh(list(pooled), percents, left=left, color=colour, label=name)
        left = [start + width for start, width in zip(left, percents, strict=True)]
    labels = [" / ".join(str(counts[name]) for name in COLOURS) for counts in pooled.values()]
    axes.secondary_yaxis("right").set_ticks(range(len(pooled)), labels)
    axes.set(xlim=(0, 100), ylim=(len(pooled) - 0.5, -0.5))
    axes.set_xlabel("% of checks (* any verdict is wrong)")
    figure.legend(loc="outside upper right", ncols=len(COLOURS), frameon=False)
    return figure


def main():
    """Write the figure."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("figure", type=Path)
    parser.add_argument("kept", type=Path, nargs="+")
    args = parser.parse_args()
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "accuracy"}):
        draw(count_outcomes(args.kept)).savefig(args.figure, metadata={"Date": None})


if __name__ == "__main__":
    main()
