"""Puts one table's numbers beside the rows of another that have the same keys, in bounded memory.

Start at `aligning.py`. `row_keys.py` hashes the keys, and `joining.py` matches them through the disk, unless they come
in the same order. `files.py` keeps the result, so that any later pass can read it in step with the table.
"""
