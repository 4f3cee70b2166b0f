"""How files spell periods. Start at `spellings.py`."""
