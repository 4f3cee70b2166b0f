"""Turns what teams deliver into pinned tables, which a pass reads in batches.

Start with `source.py`, which says what a source can do. `delivery.py` asks the sources which snapshots have arrived,
`pull.py` pins a table, and `parts.py` reads its rows. `folders/` has the sources, and `parsing.py` makes Parquet of
their files, with the help of `sheets/` and `workbooks/`. `periods/` knows how dates are spelt.
"""
