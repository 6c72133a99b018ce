"""The ratios that bench/speed.py saved, beside their targets.

python bench/picture.py docs/speed.png FIRST.json [SECOND.json ...]
"""

import json
import re
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def gain(ratio: float, result: dict) -> float:
    """How many times better than its target a ratio is."""
    return result["target"] / ratio if result["at_most"] else ratio / result["target"]


def main(picture: str, *files: str) -> None:
    figure = Figure(figsize=(9, 6), layout="constrained")
    axes = figure.subplots()
    for number, (file, colour, marker) in enumerate(zip(files, ["#0072B2", "#D55E00", "#009E73"], "osD", strict=False)):
        saved = json.loads(Path(file).read_text())
        middle, *ends = np.array([[gain(x, result) for x in result["ratio"]] for result in saved["results"]]).T
        rows, label = np.arange(len(middle)) + 0.25 * number, re.search(r"Python [^,]*, [^,]*", saved["machine"])[0]
        axes.hlines(rows, *ends, color=colour)
        axes.plot(middle, rows, marker, color=colour, label=label)
    axes.set_yticks(range(len(middle)), [f"{x['work']}, against {x['rival']}" for x in saved["results"]])
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="times better than the target, with the spread of the rounds")
    axes.set_xticks(ticks := [0.5, 1, 2, 5, 10], [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
    axes.invert_yaxis()
    axes.figure.legend(loc="outside upper right", ncols=2)
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
