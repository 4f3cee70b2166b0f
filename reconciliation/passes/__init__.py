"""The loops over rows. Each pass is a kernel, which takes one part, and a merge of the results."""

import pyarrow as pa

# The kernels are built twice on x86. Those for AVX2 give the same bits, in about three quarters of the time.
if pa.runtime_info().simd_level in ("avx2", "avx512"):
    __path__.insert(0, f"{__path__[0]}/avx2")
