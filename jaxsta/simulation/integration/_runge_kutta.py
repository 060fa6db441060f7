"""This module provides the stepping code that every simulation and every design shares."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._numerics import tree_stack
from ...compiler._backend import Backend
from ...compiler._kernels import store
from ...compiler._program import cost_of, in_kernels
from ...compiler._scalars import Scalars, join, split
from ...mechanics._equations import Time
from ...mechanics._plant import AbstractPlant, Rate, State, rate_of
from ._radau import TIMES, radau_step

RADAU = "radau"

# In multiplications. Beside an acceleration that costs more, a loop's own work is small.
MOST_UNROLLED = 500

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
_TABLEAUS = {
    "rk3": (_RALSTON, 3),
    "rk4": (_CLASSIC, 4),
    "tsit5": (diffrax.Tsit5.tableau, 5),
    "dopri8": (diffrax.Dopri8.tableau, 8),
}


def order_of(method: str) -> int:
    return 5 if method == RADAU else _TABLEAUS[method][1]


@functools.cache
def _coefficients(method: str) -> tuple[list[float], np.ndarray]:
    """Return the stage times, and the stage matrix with the solution's weights below it."""
    tableau = _TABLEAUS[method][0]
    count = np.flatnonzero(tableau.b_sol)[-1] + 1  # Later stages only estimate errors.
    matrix = np.zeros((count + 1, count + 1))
    for i, row in enumerate(tableau.a_lower[: count - 1], 1):
        matrix[i, :i] = row
    matrix[count, :count] = tableau.b_sol[:count]
    return [0.0, *tableau.c[: count - 1].tolist()], matrix


def stage_times(*methods: str) -> list[float]:
    """Return the distinct fractions of a step at which these methods read the input."""
    times = lambda x: [0.0, *TIMES.tolist()] if x == RADAU else _coefficients(x)[0]
    return sorted({fraction for x in methods for fraction in times(x)})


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
    method's, to rounding. Only Tsit5 `estimates` its error.
    """

    method: str = eqx.field(static=True)
    estimates: bool = eqx.field(static=True, default=False)

    term_structure: ClassVar = (diffrax.AbstractTerm, diffrax.AbstractTerm)
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms):
        return order_of(self.method)

    def init(self, terms, t0, t1, y0, args):
        return None

    def func(self, terms, t0, y0, args):
        return terms[0].vf(t0, y0[1], args), terms[1].vf(t0, y0[1], (y0[0], args))

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
        (drift, kick), (q, v), dt = terms, y0, terms[1].contr(t0, t1)
        times, matrix = _coefficients(self.method)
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
            weights = _TABLEAUS[self.method][0].b_error
            change = lambda w: jax.tree.map(lambda r: dt * r, _weighted_sum(w, rates))
            moved = drift.vf(t0, change(weights @ matrix), args)
            error = jax.tree.map(lambda r: dt * r, moved), change(weights)
        return y, error, {"y0": y0, "y1": y}, None, diffrax.RESULTS.successful


class RolledSolver(UnrolledSolver):
    """This is the same with its stages in a loop, so that costly dynamics are compiled only once.

    `args` has a row for each stage, which dv/dt gets in its place.
    """

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
        (drift, kick), (_, v), dt = terms, y0, terms[1].contr(t0, t1)
        times, matrix = _coefficients(self.method)
        weights = np.stack([matrix, matrix @ matrix], axis=-1)[1:, :-1]
        rows = np.eye(len(times), dtype=bool), np.array(times), weights, args

        def stage(carry: tuple, row: tuple) -> tuple:
            (y, rates), (is_own, time, weights, own) = carry, row
            rate = join(kick.vf(t0 + time * (t1 - t0), y[1], (y[0], own)))
            rates = jnp.where(is_own[None], rate[:, None], rates)
            gained, mean = split(tuple((rates @ weights).T))
            mean = jax.tree.map(lambda x, r: weights[:, 0].sum() * x + dt * r, v, mean)
            y = jax.tree.map(
                lambda x, r: x + dt * r, y0, (drift.vf(t0, mean, own), gained)
            )
            return (store(y), rates), None

        first = y0, jnp.zeros((*v.shape, len(times)), dt.dtype)
        y = lax.scan(stage, first, rows)[0][0]
        return y, None, {"y0": y0, "y1": y}, None, diffrax.RESULTS.successful


class _InNormalisedTime(diffrax.ODETerm):
    """This is a rate in real time, over a step that runs from 0 to 1."""

    length: Float[Array, ""]

    def vf(self, t, y, args):
        # Without diffrax's check of shapes, as q's rate is only a part of w.
        return self.vector_field(t, y, args)

    def contr(self, t0, t1, **kwargs):
        return (t1 - t0) * self.length


def rate_in_kernels(*plant_t_state_and_input: Any, backend: Backend) -> Rate:
    return in_kernels(*plant_t_state_and_input, function=rate_of, backend=backend)


def _as_vector(tree: PyTree) -> Scalars:
    parts = tuple(jax.tree.leaves(tree))
    return Scalars(parts, (len(parts),))


def _step(
    plant: AbstractPlant,
    t: Time,
    y: State,
    length: Time,
    input_at: Callable[[float], Scalars],
    solver: UnrolledSolver,
    backend: Backend,
) -> tuple[State, State | None]:
    """Take a step and estimate its error, in normalised time, so that `length` has its gradient.

    To the solver, the velocity and the auxiliary states are one vector w.
    """
    inputs, first_order = None, (y.velocity, y.auxiliary)
    if isinstance(solver, RolledSolver):
        inputs = tree_stack(*map(input_at, _coefficients(solver.method)[0]))

    def state(q: Scalars, w: Scalars) -> State:
        return y.with_continuous(
            q, *jax.tree.unflatten(jax.tree.structure(first_order), w.parts)
        )

    def kick(s: Any, w: Scalars, at: tuple) -> Scalars:
        u = input_at(s) if inputs is None else at[1]
        return _as_vector(
            rate_in_kernels(plant, t + s * length, state(at[0], w), u, backend=backend)
        )

    drift = lambda s, w, _: state(y.position, w).velocity
    terms = tuple(_InNormalisedTime(f, length) for f in (drift, kick))
    start = y.position, _as_vector(first_order)
    end, error = solver.step(terms, 0.0, 1.0, start, inputs, None, False)[:2]
    return state(*end), error and state(*error)


def fixed_step(
    plant: AbstractPlant,
    t: Time,
    y: State,
    length: Time,
    input_at: Callable[[float], Scalars],
    method: str,
    backend: Backend,
) -> State:
    """Take one step from `t`. The input is given as a function of the fraction of the step."""
    if method == RADAU:
        return radau_step(plant, t, y, length, input_at, backend)
    cost = cost_of(plant, t, y, input_at(0.0), function=rate_of, backend=backend)
    is_rolled = not backend.threaded and cost > MOST_UNROLLED
    solver = RolledSolver(method) if is_rolled else UnrolledSolver(method)
    return _step(plant, t, y, length, input_at, solver, backend)[0]


def estimated_step(*step: Any, backend: Backend) -> tuple[State, Any]:
    """Take a `fixed_step` by Tsit5, and give its embedded estimate of the error."""
    return _step(*step, UnrolledSolver("tsit5", estimates=True), backend)  # pyright: ignore[reportCallIssue]
