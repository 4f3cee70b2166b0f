"""Stored releases: publishing, opening, explaining, comparing and exporting them.

Start at `store.py`, which keeps them and says which is current. `reading.py` opens one, for the files beside it.
"""
