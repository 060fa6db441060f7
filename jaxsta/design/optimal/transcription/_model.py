"""This module provides the derivatives of a multiple-shooting problem at a point, and its Newton
step.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...._arrays import product, segment_sum, xp
from ....solvers._condensed import condensed_step
from ....solvers._interior_point import Damping, NewtonStep
from ....solvers._riccati import DUAL_REGULARISATION, Freedom, newton_step

# A force that is not linear is damped as by this many limits at the ends of its range.
_FORCE_DAMPING = 2.0


class ShootingModel(NamedTuple):
    gradient: Float[Array, "stages width"]
    hessian: Float[Array, "stages width width"]
    cost: Float[Array, "stages width"]
    ends: Float[Array, "stages states width"]
    limits: Float[Array, "stages limits width"]
    # The slopes of forces that are not linear, over their range. No step may cross that:
    # a force that fades would be lost, and its slope could not lead back.
    forces: Float[Array, "stages forces width"] | None
    freedom: Freedom
    redundant: Float[Array, " states"] | None

    def stationarity(self) -> Array:
        free, opening = self.freedom
        m = free.shape[1] - 1
        arcs = free[:, m].cumsum()
        by_arc = segment_sum(self.gradient[:, m], arcs, len(arcs) + 1)[1:]
        by_input = xp.where(free[:, :m], self.gradient[:, :m], 0.0)
        parts = [by_arc / math.sqrt(len(arcs)), by_input, self.gradient[1:, m + 1 :]]
        if opening is not None:
            parts.append(xp.where(opening, self.gradient[0, m + 1 :], 0.0))
        return xp.abs(xp.concatenate([x.ravel() for x in parts])).max()

    def kkt_hessian(self, sigma: Array, damping: Array) -> Array:
        curvature = product(self.limits.swapaxes(1, 2) * sigma[:, None, :], self.limits)
        return self.hessian + curvature + damping * np.eye(self.hessian.shape[1])[None]

    def step(
        self,
        hessian: Array,
        gradient: Array,
        c: Array,
        regularisation: Any = DUAL_REGULARISATION,
    ) -> NewtonStep:
        has_inputs = self.freedom.stages.shape[1] > 1
        solve = newton_step if has_inputs else condensed_step
        return solve(hessian, gradient, self.ends, c, self.freedom, regularisation)

    def solve(
        self, sigma: Array, barrier_gradient: Array, c: Array, damping: Damping
    ) -> NewtonStep:
        gradient = (
            self.gradient + product(barrier_gradient[:, None, :], self.limits)[:, 0]
        )
        hessian, regularisation = (
            self.kkt_hessian(sigma, damping.amount),
            DUAL_REGULARISATION,
        )
        if self.redundant is not None:
            regularisation += self.redundant * xp.abs(c).max()
        if self.forces is not None:
            curvature = product(self.forces.swapaxes(1, 2), self.forces)
            hessian += (_FORCE_DAMPING * damping.barrier + damping.amount) * curvature
        step = self.step(hessian, gradient, c, regularisation)
        if self.forces is None:
            return step
        change = xp.abs(product(self.forces, step.z[:, :, None])).max()
        return step._replace(trusted=1 / xp.maximum(1.0, change))

    def slopes(self, dz: Array) -> tuple[Array, Array]:
        return (self.cost * dz).sum(), product(self.limits, dz[:, :, None])[:, :, 0]
