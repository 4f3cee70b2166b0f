"""The README's charts. Benchmarks note their figures here, and a chart is drawn once it has them all."""

import json
import subprocess

from benchmarks.harness import HERE, WORK, peer

SPEEDS = ("paper", "cube", "m5", "clarabel", "rewrite")


def draw(chart, lines):
    image = HERE.parent / f"docs/images/{chart}.png"
    subprocess.run([*peer("draw.py"), chart, image], input=json.dumps(lines), text=True, check=True)


def note_speed(benchmark, work, ours, other, theirs):
    notes = WORK / "speeds.json"
    known = json.loads(notes.read_text()) if notes.exists() else {}
    known[benchmark] = {"work": work, "ours": ours.seconds, "other": other, "theirs": theirs.seconds}
    notes.write_text(json.dumps(known))
    if known.keys() >= set(SPEEDS):
        draw("speed", [known[name] for name in SPEEDS])
