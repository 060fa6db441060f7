"""Find the shortest vector that meets a few linear equations, inside a box."""

import numpy as np
from jaxtyping import Float

# A singular value below this fraction of the largest is an equation that nothing can change.
_NO_RANK = 1e-9
# The equations are a penalty this stiff, so that there is an answer where they cannot be met.
_REGULARISATION = 1e-13
_MOST_STEPS = 100


def least_change(
    matrix: Float[np.ndarray, "equations size"],
    wanted: Float[np.ndarray, " equations"],
    low: Float[np.ndarray, " size"],
    high: Float[np.ndarray, " size"],
) -> Float[np.ndarray, " size"]:
    """Minimise |x| with `matrix @ x = wanted` and `low <= x <= high`.

    The dual problem has one variable for each equation. It is solved by the semismooth Newton
    method, with an exact line search.
    """
    from scipy.optimize import brentq  # Slow to import, and seldom needed.

    left, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    rank = np.sum(sizes > _NO_RANK * sizes[0])
    rows, wanted = rows[:rank], (wanted @ left[:, :rank]) / sizes[:rank]
    primal = lambda y: np.clip(y @ rows, low, high)
    gradient = lambda y: rows @ primal(y) + _REGULARISATION * y - wanted
    y = np.zeros(rank)
    for _ in range(_MOST_STEPS):
        free = rows[:, (low < y @ rows) & (y @ rows < high)]
        step = -np.linalg.solve(
            free @ free.T + _REGULARISATION * np.eye(rank), gradient(y)
        )
        slope = lambda s, y=y, step=step: gradient(y + s * step) @ step
        if not slope(0.0) < -1e-26 * (wanted @ wanted):
            break
        y = y + step * (
            1.0 if slope(1.0) <= 0 else brentq(slope, 0, 1, xtol=1e-30, disp=False)
        )  # pyright: ignore[reportOperatorIssue]
    return primal(y)
