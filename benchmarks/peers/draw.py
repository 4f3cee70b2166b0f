"""Draws a chart from the JSON on standard input: draw.py speed|accuracy IMAGE"""

import json
import sys

from matplotlib.figure import Figure

OURS, PEER, OTHER = "#1f5fa8", "#c96a1b", "#8a8f98"


def speed(axes, lines):
    for place, line in enumerate(lines):
        for shift, side, name, colour in ((-0.19, "ours", "reconcile", OURS), (0.19, "theirs", line["other"], OTHER)):
            bar = axes.barh(place + shift, line[side], 0.36, color=colour)
            axes.bar_label(bar, [f"{line[side]:.3g} s  {name}"], padding=4, fontsize=9)
    axes.set_yticks(range(len(lines)), [line["work"] for line in lines])
    axes.set(xlim=(0, 1.55 * max(line["theirs"] for line in lines)), xlabel="Seconds, on two cores")


def accuracy(axes, lines):
    sides = {"learned": ("learned weights", OURS), "peer": ("hierarchicalforecast's best, in hindsight", PEER)}
    for shift, (side, (name, colour)) in zip((-0.19, 0.19), sides.items()):
        changes = {place + shift: 100 * (line[side] - 1) for place, line in enumerate(lines) if line[side]}
        bars = axes.barh(list(changes), list(changes.values()), 0.36, color=colour, label=name)
        axes.bar_label(bars, fmt="%+.1f%%", padding=4, fontsize=7)
    axes.set_yticks(range(len(lines)), [line["history"] for line in lines])
    axes.axvline(0, color="black", linewidth=0.8)
    axes.margins(x=0.14)
    axes.set_xlabel("RMSE against the teams' own forecasts (%)")
    axes.figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)


chart, image = sys.argv[1:]
figure = Figure((6, 3.4), layout="constrained")
{"speed": speed, "accuracy": accuracy}[chart](axes := figure.subplots(), json.load(sys.stdin))
axes.invert_yaxis()
axes.tick_params(axis="y", length=0, labelsize=9)
axes.xaxis.label.set_fontsize(9)
axes.spines[["top", "right", "left"]].set_visible(False)
figure.savefig(image, dpi=150)
