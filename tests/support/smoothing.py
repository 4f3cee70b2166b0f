"""The optimum under `smooth`, by Clarabel. It goes by the changes' correlations, and knows of no differences."""

import numpy as np
from scipy.linalg import block_diag

from tests.support import reference

PERIODS = ["date", "week", "month"]
LABELS = ["group", "store", "channel", "sku"]


def correlations(rows, smooth):
    """Two rows of one series that lie k periods apart have ρᵏ."""
    if not smooth:
        return np.eye(len(rows))
    place = rows.filter(PERIODS).iloc[:, 0].rank(method="dense").to_numpy()
    labels = list(rows.filter(LABELS))
    series = rows.groupby(labels).ngroup().to_numpy() if labels else np.zeros(len(rows))
    return smooth ** abs(place[:, None] - place) * (series[:, None] == series)


def smoothed_optimum(world, by_nnls=False):
    """Write y = ŷ + σ L u, where L Lᵀ is the correlations. The loss is then ½ ‖u‖², and a hold is a constraint."""
    among_all = block_diag(
        *(correlations(rows, world.settings[name].get("smooth")) for name, rows in world.tables.items())
    )
    is_alone = np.broadcast_to(world.is_gap, len(among_all))
    among_all[is_alone], among_all[:, is_alone] = 0, 0
    np.fill_diagonal(among_all, 1)
    base, is_held, root = world.base + world.correction, np.isinf(world.weights), np.linalg.cholesky(among_all)
    moves = root / np.sqrt(world.weights)[:, None]

    can_move = world.ties[:, ~is_held].any(axis=1)
    ties = np.vstack([world.ties[can_move] @ moves, root[is_held & ~is_alone]])
    b = np.pad((world.b - world.ties @ base)[can_move], (0, len(ties) - can_move.sum()))
    below, above = np.isfinite(world.lower) & ~is_held, np.isfinite(world.upper) & ~is_held
    caps = np.vstack([world.caps[0] @ moves, -moves[below], moves[above]])
    most = np.concatenate(
        [world.caps[1] - world.caps[0] @ base, (base - world.lower)[below], (world.upper - base)[above]]
    )
    zeros = np.zeros(len(base))
    return base + moves @ reference(zeros, ties, zeros + 1, b, -np.inf, np.inf, (caps, most), by_nnls)


def smooth_some(world, seed):
    """Give `smooth` to some of a plan's tables that have periods."""
    random = np.random.default_rng([seed, 3])
    for name, rows in world.tables.items():
        if not rows.filter(PERIODS).empty and not world.settings[name].get("shares") and random.random() < 0.5:
            world.settings[name]["smooth"] = float(random.choice([0.3, 0.9, 0.99]))
    return world
