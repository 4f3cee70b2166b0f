"""Has the sources that lie at a path, and knows which files in a folder count, as the tools that write it mean it.

Start with `paths.py`, which has what they share. `files.py` is the source for plain files, and `delta.py` for Delta.
"""
