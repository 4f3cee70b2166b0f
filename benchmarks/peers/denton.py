"""statsmodels' proportional Denton method, from quarters to months: denton.py FOLDER"""

import sys
from pathlib import Path

import numpy as np
from statsmodels.tsa.interp import dentonm

folder = Path(sys.argv[1])
given = np.load(folder / "given.npz")
np.save(folder / "found.npy", dentonm(given["forecast"], given["totals"], freq="qm"))
