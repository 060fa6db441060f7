"""Minimum time as a multiple-shooting problem over held inputs, in scaled variables."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...compiler._scalars import join, split
from ...mechanics._allowance import gauge
from ...mechanics._scales import Scales
from ...mechanics._transfer import Transfer, bounds, limited
from ...simulation._solver import accelerate, fixed_step
from ...solvers._interior_point import Step, Values
from ...solvers._riccati import newton_step, product

STATE_LIMITS = ("position", "velocity")
# Lets a motion lie exactly on a limit, as when a move starts there.
_LEEWAY = 2e-8


class Layout(NamedTuple):
    """Which variables may move, and how finely the values are integrated."""

    free_inputs: Bool[Array, ""]
    begins_arc: Bool[Array, " stages"]
    # A weak pull of the lengths towards 1, for when each is free on its own.
    evenness: Float[Array, ""]
    fineness: Int[Array, ""] | int = 1


def _hull_weights(pieces: int) -> np.ndarray:
    """Map a cubic's (x0, x0', x1, x1') to points whose convex hull contains it.

    These are the Bézier points of its pieces; limits on them hold between the nodes.
    """
    basis = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]])
    value = lambda s: basis @ [1, s, s**2, s**3]
    slope = lambda s: basis @ [0, 1, 2 * s, 3 * s**2] / (3 * pieces)
    rows = []
    for a, b in zip(np.arange(pieces) / pieces, np.arange(1, pieces + 1) / pieces):
        rows += [value(a) + slope(a), value(b) - slope(b)]
    return np.array([*rows, value(1.0)])


class Shooting(eqx.Module):
    """Each row of z is an interval: its inputs, its length, and the state at its start.

    Inputs run from 0 at their lower limit to 1 at their upper. A length of 1 is the
    time scale over the number of intervals. The objective is the sum of the lengths.
    """

    transfer: Transfer
    scales: Scales
    layout: Layout
    substeps: int = eqx.field(static=True)
    precise: bool = eqx.field(static=True)
    backend: Backend = eqx.field(static=True)

    @property
    def stages(self) -> int:
        return len(self.layout.begins_arc)

    def given(self, transfer: Transfer) -> "Shooting":
        return eqx.tree_at(lambda x: x.transfer, self, transfer)

    def physical(self, row: Array) -> tuple[Array, Array, Array, Array]:
        """The input, length, position and velocity that a row of z stands for."""
        transfer = self.transfer
        m, n = transfer.num_inputs, transfer.num_coordinates
        low, high = bounds(transfer, "input")
        u = low * (1 - row[:m]) + high * row[:m]
        state = row[m + 1 :] * self.scales.state
        length = row[m] * self.scales.time / self.stages
        return u, length, transfer.start + state[:n], state[n:]

    def scaled(self, q: Array, v: Array) -> Float[Array, " states"]:
        return jnp.concatenate([q - self.transfer.start, v]) / self.scales.state

    def _stage(
        self, row: Array, place: Array, method: str, steps: Any
    ) -> tuple[Array, ...]:
        """An interval's cost, end state and inequalities."""
        transfer, m = self.transfer, self.transfer.num_inputs
        u, length, q, v = self.physical(row)
        system, held = split(transfer.system), split(u)

        def step(_: int, y: tuple) -> tuple:
            return fixed_step(
                system, y, length / steps, lambda _: held, method, self.backend
            )

        y = split((q, v))
        once = isinstance(steps, int) and steps == 1
        end = step(0, y) if once else lax.fori_loop(0, steps, step, y)
        rate = lambda y: join(accelerate(system, *y, held, backend=self.backend))
        q1, v1 = join(end)

        inputs = jnp.where(
            self.layout.free_inputs, jnp.concatenate([-row[:m], row[:m] - 1]), -1.0
        )
        longest = jnp.where(self.layout.evenness > 0, 4.0, 100.0)
        limits = [inputs, jnp.stack([-row[m], row[m] / longest - 1])]
        weights = _hull_weights(3 if self.precise else 1)
        # These points are fixed by the ends of the move, which may lie on a limit.
        order = np.arange(len(weights))
        pinned = (place == 0) & (order == 0)
        pinned |= (place == self.stages - 1) & (order >= len(order) - 2)
        for quantity in limited(transfer, STATE_LIMITS):
            if quantity == "position":
                ends = (q, length * v, q1, length * v1)
            else:
                ends = (v, length * rate(y), v1, length * rate(end))
            points = product(jnp.asarray(weights), jnp.stack(ends))
            over = jax.vmap(gauge(transfer, (quantity,)).excess)(points)
            over -= _LEEWAY
            if quantity == "position":
                over = jnp.where(pinned[:, None, None], -1.0, over)
            limits.append(over.ravel())
        cost = row[m] + self.layout.evenness * (row[m] - 1) ** 2
        return cost, self.scaled(q1, v1), jnp.concatenate(limits)

    def _rough_stage(self, row: Array, place: Array) -> tuple[Array, ...]:
        return self._stage(row, place, "rk4", self.substeps)

    def _assemble(self, stage: Callable, z: Array) -> Values:
        cost, ends, limits = jax.vmap(stage)(z, jnp.arange(self.stages))
        target = self.scaled(self.transfer.target, jnp.zeros_like(self.transfer.target))
        nodes = jnp.concatenate([z[1:, -len(target) :], target[None]])
        return Values(cost.sum(), ends - nodes, limits)

    @compiled()  # So that it is traced once, though its shapes are asked for first.
    def values(self, z: Array) -> Values:
        # Values come from finer steps than derivatives do. Newton's method tolerates
        # that, and an optimiser cannot exploit an error that it never sees.
        method, steps = ("tsit5", 3) if self.precise else ("rk4", 2)
        steps *= self.substeps * self.layout.fineness
        stage = lambda row, place: self._stage(row, place, method, steps)
        return self._assemble(stage, z)

    def rough_values(self, z: Array) -> Values:
        return self._assemble(self._rough_stage, z)

    def model(self, z: Array, y: Array, weights: Array) -> "_Model":
        def first_order(row: Array, place: Array, y: Array, weights: Array) -> tuple:
            values, pull_back = jax.vjp(lambda row: self._rough_stage(row, place), row)
            return values, pull_back((jnp.ones(()), y, weights))[0]

        def along(direction: Array) -> tuple:
            everywhere = lambda z: jax.vmap(first_order)(
                z, jnp.arange(self.stages), y, weights
            )
            (_, gradient), rates = jax.jvp(
                everywhere, (z,), (jnp.broadcast_to(direction, z.shape),)
            )
            return gradient, rates

        # Directions go outermost, so that the intervals stay on the contiguous axis.
        gradient, rates = jax.vmap(along, out_axes=(None, -1))(jnp.eye(z.shape[1]))
        (cost, ends, limits), hessian = rates
        gradient = gradient.at[1:, -y.shape[1] :].add(-y[:-1])
        free_inputs = jnp.broadcast_to(
            self.layout.free_inputs, (self.stages, self.transfer.num_inputs)
        )
        free = jnp.column_stack([free_inputs, self.layout.begins_arc])
        return _Model(gradient, hessian, cost, ends, limits, free)


class _Model(NamedTuple):
    gradient: Float[Array, "stages width"]
    hessian: Float[Array, "stages width width"]
    cost: Float[Array, "stages width"]
    ends: Float[Array, "stages states width"]
    limits: Float[Array, "stages limits width"]
    free: Bool[Array, "stages inputs+1"]

    def stationarity(self) -> Array:
        m = self.free.shape[1] - 1
        arcs = jnp.cumsum(self.free[:, m]) - 1
        by_arc = jax.ops.segment_sum(self.gradient[:, m], arcs, len(arcs))
        by_input = jnp.where(self.free[:, :m], self.gradient[:, :m], 0.0)
        parts = (by_arc / math.sqrt(len(arcs)), by_input, self.gradient[1:, m + 1 :])
        return jnp.max(jnp.stack([jnp.abs(x).max() for x in parts]))

    def stiffened(self, stiffness: Array, damping: Array) -> Array:
        bent = product(self.limits.swapaxes(1, 2) * stiffness[:, None, :], self.limits)
        return self.hessian + bent + damping * jnp.eye(self.hessian.shape[1])[None]

    def solve(self, stiffness: Array, push: Array, c: Array, damping: Array) -> Step:
        gradient = self.gradient + product(push[:, None, :], self.limits)[:, 0]
        return newton_step(
            self.stiffened(stiffness, damping), gradient, self.ends, c, self.free
        )

    def slopes(self, dz: Array) -> tuple[Array, Array]:
        return jnp.sum(self.cost * dz), product(self.limits, dz[:, :, None])[:, :, 0]
