"""hierarchicalforecast on a saved hierarchy: mintrace.py PROBLEM ANSWER qp|heuristic"""

import sys
import time

import numpy as np
import scipy.sparse as sp
from hierarchicalforecast.methods import MinTraceSparse

problem, answer, form = sys.argv[1:]
summing = sp.csr_matrix(sp.load_npz(f"{problem}.S.npz"))
base = np.load(f"{problem}.npz")["base"].reshape(summing.shape[0], -1)
method = MinTraceSparse(method="ols", nonnegative=True, qp=form == "qp", num_threads=2)
started = time.perf_counter()
y = method.fit_predict(S=summing, y_hat=base)["mean"]
np.savez(answer, y=np.ravel(y), seconds=time.perf_counter() - started, status="returned")
