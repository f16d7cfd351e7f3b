"""Settings that send a small model down the routes of large ones."""

import numpy as np

LARGE = {"fastiv._algebra.storage.matrix.SMALL": 0}
ELIMINATED = LARGE | {"fastiv._algebra.space.absorbing.RESIDUAL_COST": 0}
ITERATIVE = ELIMINATED | {"fastiv._algebra.solvers.effects.ALWAYS_AFFORDABLE": -1e9}
ROUTES = {
    "sparse": LARGE
    | {
        "fastiv._algebra.space.space.NARROW": 0,
        "fastiv._algebra.space.space.FEW_SPARSE": 0,
        "fastiv._algebra.space.space.DENSE_SHARE": 2,
        "fastiv._inference.robust_wald.ITERATION_COST": 0,
        "fastiv._inference.pair_sums.AFFORDABLE": np.inf,
    },
    "direct": ELIMINATED,
    "iterative": ITERATIVE,
    "iterative core": ELIMINATED
    | {
        "fastiv._algebra.solvers.sparse_cholesky.EliminationOrder.operations": property(
            lambda _: np.inf
        )
    },
}


def take(route, patch):
    """Apply a route's settings. The route "small" has none."""
    for setting, value in ({} if route == "small" else ROUTES[route]).items():
        patch.setattr(setting, value)
