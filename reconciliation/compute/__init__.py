"""Where work runs: on threads, on a Dask cluster, or on a spot instance.

Start at `workers.py`, which drives every pass. `arrays/` has the kernels that several packages share, and `compiler.py`
builds all kernels.
"""
