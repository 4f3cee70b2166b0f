"""Puts one table's numbers beside the rows of another that have the same keys, in bounded memory.

`row_keys.py` hashes the keys, `joining.py` matches them through the disk, and `files.py` keeps the result, so that any
later pass can read it in step with the table.
"""
