"""The gate before publishing. Start at `proof.py`."""
