"""This module provides explicit Runge-Kutta methods for second-order systems, as diffrax's solvers.

diffrax is slow to import, and a program from the cache has no need of it. So this module is
imported only where a step is traced.
"""

import functools
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...compiler._kernels import store
from ...compiler._scalars import join, split

_CLASSIC = diffrax.ButcherTableau(
    c=np.array([0.5, 0.5, 1.0]),
    b_sol=np.array([1, 2, 2, 1]) / 6,
    b_error=np.zeros(4),
    a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
)
_RALSTON = diffrax.ButcherTableau(
    c=np.array([0.5, 0.75]),
    b_sol=np.array([2, 3, 4]) / 9,
    b_error=np.zeros(3),
    a_lower=(np.array([0.5]), np.array([0, 0.75])),
)
TABLEAUS = {
    "rk3": _RALSTON,
    "rk4": _CLASSIC,
    "tsit5": diffrax.Tsit5.tableau,
    "dopri8": diffrax.Dopri8.tableau,
}


@functools.cache
def coefficients(method: str) -> tuple[list[float], np.ndarray]:
    """Return the stage times, and the stage matrix with the solution's weights below it."""
    tableau = TABLEAUS[method]
    count = np.flatnonzero(tableau.b_sol)[-1] + 1  # Later stages only estimate errors.
    matrix = np.zeros((count + 1, count + 1))
    for i, row in enumerate(tableau.a_lower[: count - 1], 1):
        matrix[i, :i] = row
    matrix[count, :count] = tableau.b_sol[:count]
    return [0.0, *tableau.c[: count - 1].tolist()], matrix


def _weighted_sum(weights: Any, trees: list) -> Any:
    def total(*leaves: Array) -> Array:
        terms = [
            x if w == 1 else lax.mul(x.dtype.type(w), x)  # Quicker to trace than `*`.
            for w, x in zip(weights, leaves)
            if w
        ]
        return functools.reduce(lax.add, terms)

    return jax.tree.map(total, *trees)


class UnrolledSolver(diffrax.AbstractSolver):
    """This is an explicit Runge-Kutta method for (q, v), with its stages written out.

    The terms are dq/dt, which must be linear in v alone, and dv/dt, which gets
    (q, args) as its arguments. Positions then follow from the accelerations by the
    stage matrix squared, so a stage stores half as much. The result is the plain
    method's, to rounding. Only Tsit5 `estimates` its error. Its dense information has the
    `rates`, dv/dt at each stage.
    """

    method: str = eqx.field(static=True)
    estimates: bool = eqx.field(static=True, default=False)

    term_structure: ClassVar = (diffrax.AbstractTerm, diffrax.AbstractTerm)

    @staticmethod
    def interpolation_cls(rates, **ends):  # pyright: ignore[reportIncompatibleVariableOverride]
        return diffrax.LocalLinearInterpolation(**ends)

    def init(self, terms, t0, t1, y0, args):
        return None

    def func(self, terms, t0, y0, args):
        return terms[0].vf(t0, y0[1], args), terms[1].vf(t0, y0[1], (y0[0], args))

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
        (drift, kick), (q, v), dt = terms, y0, terms[1].contr(t0, t1)
        times, matrix = coefficients(self.method)
        advance = lambda x, rate: jax.tree.map(lambda x, r: x + dt * r, x, rate)
        rates, y = [], y0
        for time, weights, squared in zip(times, matrix[1:], (matrix @ matrix)[1:]):
            rates.append(kick.vf(t0 + time * (t1 - t0), y[1], (y[0], args)))
            mean_v = _weighted_sum([weights.sum()], [v])
            if squared.any():
                mean_v = advance(mean_v, _weighted_sum(squared, rates))
            next_v = advance(v, _weighted_sum(weights, rates))
            y = advance(q, drift.vf(t0, mean_v, args)), next_v
        error = None
        if self.estimates:  # From one more stage, at the solution.
            rates.append(kick.vf(t1, y[1], (y[0], args)))
            weights = TABLEAUS[self.method].b_error
            change = lambda w: jax.tree.map(lambda r: dt * r, _weighted_sum(w, rates))
            moved = drift.vf(t0, change(weights @ matrix), args)
            error = jax.tree.map(lambda r: dt * r, moved), change(weights)
        dense = {"y0": y0, "y1": y, "rates": rates[: len(times)]}
        return y, error, dense, None, diffrax.RESULTS.successful


class RolledSolver(UnrolledSolver):
    """This is the same with its stages in a loop, so that costly dynamics are compiled only once.

    `args` has a row for each stage, which dv/dt gets in its place.
    """

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
        (drift, kick), (_, v), dt = terms, y0, terms[1].contr(t0, t1)
        times, matrix = coefficients(self.method)
        weights = np.stack([matrix, matrix @ matrix], axis=-1)[1:, :-1]
        rows = np.eye(len(times), dtype=bool), np.array(times), weights, args

        def stage(carry: tuple, row: tuple) -> tuple:
            (y, rates), (is_own, time, weights, own) = carry, row
            rate = join(kick.vf(t0 + time * (t1 - t0), y[1], (y[0], own)))
            rates = jnp.where(is_own[None], rate[:, None], rates)
            sums = jnp.matmul(rates, weights, precision="highest")
            gained, mean = split(tuple(sums.T))
            mean = jax.tree.map(lambda x, r: weights[:, 0].sum() * x + dt * r, v, mean)
            y = jax.tree.map(
                lambda x, r: x + dt * r, y0, (drift.vf(t0, mean, own), gained)
            )
            return (store(y), rates), None

        first = y0, jnp.zeros((*v.shape, len(times)), dt.dtype)
        y, rates = lax.scan(stage, first, rows)[0]
        dense = {"y0": y0, "y1": y, "rates": split(list(rates.T))}
        return y, None, dense, None, diffrax.RESULTS.successful


class InNormalisedTime(diffrax.ODETerm):
    """This is a rate in real time, over a step that runs from 0 to 1."""

    length: Float[Array, ""]

    def vf(self, t, y, args):
        # Without diffrax's check of shapes, as q's rate is only a part of w.
        return self.vector_field(t, y, args)

    def contr(self, t0, t1, **kwargs):
        return (t1 - t0) * self.length
