"""The gate before publishing. Every figure is worked out again from the written files, the inputs and the multipliers.

Start at `validator.py`. `tally.py` reads the parts back, `recomputing.py` derives the constraints anew, and `proof.py`
judges what they found.
"""
