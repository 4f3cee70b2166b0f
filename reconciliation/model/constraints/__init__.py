"""The constraints, one file or folder for each kind. Start at `derivation.py`."""
