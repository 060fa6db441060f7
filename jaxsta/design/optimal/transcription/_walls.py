"""This module pins nodes to the middles of thin obstacles.

The solver sees a path's limit only at samples of each interval, and would slip a thin wall between
two of them. A node that is pinned to the wall's plane can only go round it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...._arrays import xp

MOST_WALLS = 8


class Walls(NamedTuple):
    """These are planes in (q, v), each through a `point`. A row of zeros is none."""

    # Over half of the wall's thickness.
    normal: Float[Array, "*walls 2 coordinates"]
    point: Float[Array, "*walls 2 coordinates"]

    @staticmethod
    def none(count: int, coordinates: int) -> "Walls":
        return Walls(
            xp.zeros((count, 2, coordinates)), xp.zeros((count, 2, coordinates))
        )

    def distance(self, y: Array) -> Array:
        return ((y - self.point) * self.normal).sum(axis=(-2, -1))

    def at_nodes(self, motion: Float[Array, "stages 2 coordinates"]) -> "Walls":
        """Give each wall to the node that is nearest to it, as a row for each node."""
        if not len(self.point):
            return Walls.none(len(motion), 0)
        size = xp.ptp(motion, axis=0)
        apart = xp.abs(motion[:, None] - self.point) / xp.where(size > 0, size, 1.0)
        # Of the nodes about the crossing, the nearest to the plane.
        rank = xp.abs(self.distance(motion[:, None])) + 100 * apart.max(axis=(2, 3))
        is_own = np.arange(len(motion))[:, None] == rank.argmin(axis=0)
        is_own &= (self.normal != 0).any(axis=(1, 2))
        own = is_own.argmax(axis=1)
        return Walls(
            self.normal[own] * is_own.any(axis=1)[:, None, None], self.point[own]
        )
