"""Takes over a component on which Newton's method has stalled. Start at `rescue.py`."""
