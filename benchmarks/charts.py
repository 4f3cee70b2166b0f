"""The README's charts. Benchmarks note their figures here, and a chart is drawn once it has them all."""

import json
import subprocess

from benchmarks.harness import HERE, WORK, peer

SPEEDS = ("paper", "cube", "m5", "clarabel", "rewrite")
HISTORIES = ("flu-us", "tourism", "tourism-teams", "M5, one model", "M5, teams", "M5, five tables")
HISTORIES += tuple(f"{name}, earlier" for name in HISTORIES[3:])


def draw(chart, lines):
    image = HERE.parent / f"docs/images/{chart}.png"
    subprocess.run([*peer("draw.py"), chart, image], input=json.dumps(lines), text=True, check=True)


def _note(chart, wanted, name, line):
    notes = WORK / f"{chart}.json"
    known = json.loads(notes.read_text()) if notes.exists() else {}
    known[name] = line
    notes.write_text(json.dumps(known))
    if known.keys() >= set(wanted):
        draw(chart, [known[name] for name in wanted])


def note_speed(benchmark, work, ours, other, theirs):
    _note("speed", SPEEDS, benchmark, {"work": work, "ours": ours.seconds, "other": other, "theirs": theirs.seconds})


def note_accuracy(history, learned, peer=None):
    """Both figures are RMSE over that of the teams' own forecasts."""
    _note("accuracy", sorted(HISTORIES, key=str.lower), history, {"history": history, "learned": learned, "peer": peer})
