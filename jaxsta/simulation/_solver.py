"""The stepping code that every simulation and every design shares."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..compiler._backend import Backend
from ..compiler._program import in_kernels
from ..compiler._scalars import Scalars, join, split
from ..mechanics._equations import acceleration
from ..mechanics._system import System

State = tuple[Scalars, Scalars]

# An adaptive solve that needs more steps than this for one segment has met a singularity.
_MOST_ADAPTIVE_STEPS = 20_000
# No step, and no error, is asked to be finer than this many last bits.
_FINEST = 10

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
    return _TABLEAUS[method][1]


@functools.cache
def _coefficients(method: str) -> tuple[list[float], np.ndarray]:
    """The stage times, and the stage matrix with the solution's weights below it."""
    tableau = _TABLEAUS[method][0]
    count = np.flatnonzero(tableau.b_sol)[-1] + 1  # Later stages only estimate errors.
    matrix = np.zeros((count + 1, count + 1))
    for i, row in enumerate(tableau.a_lower[: count - 1], 1):
        matrix[i, :i] = row
    matrix[count, :count] = tableau.b_sol[:count]
    return [0.0, *tableau.c[: count - 1].tolist()], matrix


def stage_times(*methods: str) -> list[float]:
    """The distinct shares of a step at which these methods read the input."""
    return sorted({share for x in methods for share in _coefficients(x)[0]})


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
    """An explicit Runge-Kutta method for (q, v), with its stages written out.

    The terms are dq/dt, which must be linear in v alone, and dv/dt, which gets
    (q, args) as its arguments. Positions then follow from the accelerations by the
    stage matrix squared, so a stage stores half as much. The result is the plain
    method's, to rounding.
    """

    method: str = eqx.field(static=True)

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
        return y, None, {"y0": y0, "y1": y}, None, diffrax.RESULTS.successful


class _InNormalisedTime(diffrax.ODETerm):
    """A rate in real time, over a step that runs from 0 to 1."""

    length: Float[Array, ""]

    def contr(self, t0, t1, **kwargs):
        return (t1 - t0) * self.length


unrolled_acceleration = functools.partial(acceleration, unroll=True)


def accelerate(system: System, *state_and_input: Scalars, backend: Backend) -> Scalars:
    """The acceleration at (q, v, u)."""
    return in_kernels(
        system, *state_and_input, function=unrolled_acceleration, backend=backend
    )


def fixed_step(
    system: System,
    y: State,
    length: Float[Array, ""],
    input_at: Callable[[float], Scalars],
    method: str,
    backend: Backend,
) -> State:
    """One step in normalised time, so that gradients in its `length` are right."""
    kick = lambda s, v, at: accelerate(system, at[0], v, input_at(s), backend=backend)
    terms = tuple(_InNormalisedTime(f, length) for f in (lambda s, v, _: v, kick))
    return UnrolledSolver(method).step(terms, 0.0, 1.0, y, None, None, False)[0]


def integrate(
    field: Callable[[Any, Array], Array],
    start: Array,
    tolerance: Array,
    longest_step: Float[Array, ""] | float = 1.0,
    wanted: Any = True,
) -> Array:
    """Solve y' = field(s, y) from s = 0 to 1 with diffrax's own adaptive Tsit5.

    `tolerance` is absolute, for each entry of y. A solve that fails gives NaN.
    """
    finest = _FINEST * float(jnp.finfo(start.dtype).eps)
    # A power of two, so that working in units of the tolerance rounds nothing.
    unit = lax.stop_gradient(jnp.ldexp(1.0, jnp.frexp(tolerance)[1] - 1))
    # A member that has failed stands still for one step, so that its batch need not wait.
    # An empty span would do too, but diffrax checks a traced one in a host callback.
    alive = jnp.all(jnp.isfinite(start)) & wanted
    longest_step = jnp.where(alive, longest_step, 1.0)
    # Without its own `jit`, whose cache would keep every system for good.
    solution = inspect.unwrap(diffrax.diffeqsolve)(
        diffrax.ODETerm(lambda s, y, _: jnp.where(alive, field(s, y * unit) / unit, 0)),
        diffrax.Tsit5(),
        0.0,
        1.0,
        1.0,
        jnp.where(alive, start / unit, 0),
        stepsize_controller=diffrax.PIDController(
            rtol=finest, atol=1.0, dtmax=longest_step, dtmin=finest, force_dtmin=False
        ),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MOST_ADAPTIVE_STEPS,
        throw=False,
    )
    solved = solution.result == diffrax.RESULTS.successful
    return jnp.where(alive, jnp.where(solved, solution.ys[0] * unit, jnp.nan), start)


def adaptive_solve(
    system: System,
    y: Float[Array, "2 coordinates"],
    length: Float[Array, ""],
    input_at: Callable[[Array], Scalars],
    tolerance: Float[Array, "2 coordinates"],
    longest_step: Float[Array, ""] | float,
    backend: Backend,
) -> Float[Array, "2 coordinates"]:
    """Cross a segment adaptively, and with XLA's own sine: a second opinion.

    `longest_step` is a share of the segment.
    """

    def field(s: Array, y: Array) -> Array:
        q, v = split((y[0], y[1]))
        a = accelerate(system, q, v, input_at(s), backend=backend.exact())
        return length * jnp.stack([y[1], join(a)])

    return integrate(field, y, tolerance, longest_step, length > 0)
