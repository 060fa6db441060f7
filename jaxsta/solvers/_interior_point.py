"""This module provides a primal-dual interior-point method that composes with `jit` and `vmap`.

It minimises f(z) subject to c(z) = 0 and g(z) <= 0, after Wächter and Biegler's filter
method. Neither optax nor optimistix takes constraints, and a first-order method with
penalties needs hundreds of times more iterations to hold limits to 1e-6. The linear
algebra is the problem's own, so that it can use its structure.
"""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

_FILTER_LENGTH = 8


class Values(NamedTuple):
    objective: Float[Array, ""]
    equalities: Array
    inequalities: Array


class NewtonStep(NamedTuple):
    z: Array
    y: Array
    # Whether the Hessian was positive where the equalities leave room to move.
    convex: Bool[Array, ""]
    # The fraction of the step over which the model can be trusted.
    trusted: Any = 1.0


class Damping(NamedTuple):
    amount: Float[Array, ""]
    # For a model that damps some directions as a limit on them would.
    barrier: Float[Array, ""]


class Model(Protocol):
    """This holds a problem's first and second derivatives at a point."""

    @property
    def gradient(self) -> Array:
        """Return the gradient of the Lagrangian."""
        ...

    def stationarity(self) -> Float[Array, ""]:
        """Return the largest entry of the Lagrangian's gradient."""
        ...

    def solve(
        self, sigma: Array, barrier_gradient: Array, c: Array, damping: Damping
    ) -> NewtonStep:
        """Solve the KKT system, with G the Jacobian of g, C that of c, and W the Hessian:

        (W + G' sigma G + damping) dz + C' dy = -grad L - G' barrier_gradient,  C dz = -c
        """
        ...

    def slopes(self, dz: Array) -> tuple[Array, Array]:
        """Return the change of f and of g along `dz`."""
        ...


class Problem(Protocol):
    def values(self, z: Array) -> Values: ...

    def model(self, z: Array, y: Array, multipliers: Array) -> Model:
        """Differentiate the Lagrangian f + y . c + multipliers . g."""
        ...


class Solution(NamedTuple):
    z: Array
    # The multipliers of the equalities, and those of the inequalities.
    y: Array
    multipliers: Array
    slacks: Array
    values: Values
    # Of the Lagrangian.
    gradient: Array
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]

    @property
    def infeasibility(self) -> Float[Array, ""]:
        worst = _largest(
            self.values.equalities, jnp.maximum(self.values.inequalities, 0)
        )
        return jnp.where(jnp.isfinite(self.values.objective), worst, jnp.inf)


class _Direction(NamedTuple):
    step: NewtonStep
    slacks: Array
    multipliers: Array
    # The objective's derivative along the step.
    slope: Float[Array, ""]


class _Iterate(NamedTuple):
    point: Solution
    direction: _Direction
    barrier: Array
    damping: Array
    # The first entry caps the infeasibility for good; the others are recent points.
    filter: Float[Array, "length 2"]
    stalls: Array


def choose(condition: Array, first: Any, second: Any) -> Any:
    # Unlike a `where` on each leaf, this has no kernels to compile.
    return lax.cond(condition, lambda: first, lambda: second)


def _batched_as(flag: Array, tree: Any) -> Any:
    """Batch a loop's start: `vmap` retraces a loop until it knows which entries are batched."""
    return jax.tree.map(
        lambda x: lax.select(flag, x, x), jax.tree.map(jnp.asarray, tree)
    )


def _largest(*arrays: Array) -> Array:
    sizes = jnp.concatenate([jnp.abs(x).ravel() for x in arrays])
    return jnp.max(jnp.where(jnp.isnan(sizes), jnp.inf, sizes), initial=0.0)


def _longest_step(x: Array, dx: Array, to_boundary: Array) -> Array:
    """Return how much of `dx` keeps `x` positive, using at most `to_boundary` of the room."""
    return 1 / jnp.maximum(1.0, jnp.max(-dx / (to_boundary * x)))


def _merits(values: Values, slacks: Array, barrier: Array) -> Float[Array, " 2"]:
    """Return the infeasibility and the barrier objective, which the filter trades off."""
    defect = (
        jnp.abs(values.equalities).sum() + jnp.abs(values.inequalities + slacks).sum()
    )
    return jnp.stack([defect, values.objective - barrier * jnp.log(slacks).sum()])


def _without_recent(entries: Array) -> Array:
    return jnp.full_like(entries, jnp.inf).at[0].set(entries[0])


def _line_search(
    problem: Problem,
    state: _Iterate,
    live: Array,
    max_infeasibility: Any,
    relaxed: Any,
    leap: float,
) -> _Iterate:
    """Go along the direction, as far as the filter allows.

    The first call has no direction, and only evaluates the problem. Doing that here
    means that the problem's code is compiled once.
    """
    point, (step, ds, dw, slope), barrier = state[:3]
    first = point.iterations == 0
    now = _merits(point.values, point.slacks, barrier)
    descent = jnp.minimum(slope - barrier * jnp.sum(ds / point.slacks), 0)
    rounding = 1e-12 * (1 + jnp.abs(now[1]))

    def attempt(carry: tuple) -> tuple:
        length, tries = carry[0] * jnp.where(carry[1] == 0, 1.0, 0.4), carry[1] + 1
        values = problem.values(point.z + length * step.z)
        room = -values.inequalities
        opening = jnp.where(room > 0, barrier * 1e-3, jnp.sqrt(barrier) / 10)
        slacks = jnp.maximum(
            jnp.where(first, jnp.maximum(opening, relaxed), point.slacks + length * ds),
            room,
        )
        new = _merits(values, slacks, barrier)
        lower = new[1] <= now[1] + 1e-4 * length * descent + rounding
        closer = new[0] <= (1 - 1e-4 * length) * now[0]
        dominated = jnp.any(jnp.all(new[None] > state.filter + rounding, axis=1))
        good = (lower | closer) & ~dominated
        if leap:
            good |= (descent == 0) & (new[0] < leap)
        good &= jnp.all(jnp.isfinite(new)) & step.convex
        return length, tries, values, slacks, new[0], good | first

    to_boundary = jnp.maximum(0.99, 1 - barrier)
    longest = jnp.minimum(_longest_step(point.slacks, ds, to_boundary), step.trusted)
    start = (longest, 0, point.values, point.slacks, now[0], jnp.array(False))
    again = lambda carry: live & ~carry[-1] & (carry[1] < 8)
    length, tries, values, slacks, defect, good = lax.while_loop(
        again, attempt, _batched_as(live, start)
    )

    multipliers = (
        point.multipliers + _longest_step(point.multipliers, dw, to_boundary) * dw
    )
    spread = jnp.where(first, 1.0, 1e8)
    multipliers = jnp.clip(
        multipliers, barrier / slacks / spread, barrier / slacks * spread
    )
    moved = point._replace(
        z=point.z + length * step.z,
        y=point.y + length * step.y,
        multipliers=multipliers,
        slacks=slacks,
        values=values,
    )
    cap = jnp.stack([jnp.maximum(2 * defect, max_infeasibility), -jnp.inf])
    slot = jnp.where(first, 0, 1 + point.iterations % (_FILTER_LENGTH - 1))
    entries = state.filter.at[slot].set(jnp.where(first, cap, now))
    return state._replace(
        point=choose(good, moved, point),
        # A step that had to be cut short asks for more damping next time.
        damping=jnp.where(
            tries > 2, jnp.maximum(16 * state.damping, 1e-5), state.damping
        ),
        filter=jnp.where(good, entries, _without_recent(entries)),
        stalls=jnp.where(good, 0, state.stalls + 1),
    )


def _search_direction(
    model: Model, state: _Iterate, live: Array, lm_factor: Any, restoring: Array
) -> _Iterate:
    """Find the Newton direction, with just enough damping to make it go downhill.

    While `restoring`, it is the shortest way back to the constraints instead.
    """
    point, barrier = state.point, state.barrier
    sigma, (_, c, g) = point.multipliers / point.slacks, point.values
    target = jnp.where(restoring, point.multipliers, barrier / point.slacks)
    barrier_gradient = target + sigma * g
    gradient = jnp.where(restoring, 0.0, model.gradient)
    model = eqx.tree_at(lambda x: x.gradient, model, gradient)

    def attempt(carry: tuple) -> tuple:
        _, damping, tries = carry
        raised = jnp.maximum(jnp.where(tries > 2, 64, 8) * damping, 1e-6)
        damping = jnp.where(tries == 0, damping, raised)
        step = model.solve(sigma, barrier_gradient, c, Damping(damping, barrier))
        return step, damping, tries + 1

    floor = jnp.where(
        state.stalls > 0, 1e-3 * 30.0**state.stalls, lm_factor * _largest(c) ** 2
    )
    floor = jnp.maximum(floor, 1.0 * restoring)
    least = jnp.maximum(jnp.where(state.damping < 1e-7, 0.0, state.damping / 4), floor)
    start = (state.direction.step._replace(convex=jnp.array(False)), least, 0)
    again = lambda carry: live & ~carry[0].convex & (carry[2] < 12)
    step, damping, _ = lax.while_loop(again, attempt, _batched_as(live, start))
    slope, dg = model.slopes(step.z)
    ds = -(g + point.slacks) - dg
    dw = (barrier - point.multipliers * (point.slacks + ds)) / point.slacks
    return state._replace(direction=_Direction(step, ds, dw, slope), damping=damping)


def unsolved(problem: Problem, z: Array, y: Array) -> Solution:
    """Return a solution's arrays, before anything has been evaluated."""
    values = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.values, z))
    ones = jnp.ones_like(values.inequalities)
    return Solution(
        z, y, ones, ones, values, jnp.zeros_like(z), jnp.array(False), jnp.array(0)
    )


def minimise(
    problem: Problem,
    z: Array,
    y: Array,
    *,
    barrier: Any,
    final_barrier: Any,
    tolerance: Any,
    max_iterations: Any,
    max_infeasibility: Any = 1e4,
    lm_factor: Any = 0.0,
    restoring_steps: int = 0,
    relaxed: Any = 0.0,
    leap: float = 0.0,
) -> Solution:
    """Follow the central path from `barrier` down to `final_barrier`.

    It converges once the constraints hold to `tolerance` there, and the gradient of the
    Lagrangian is down to 100 times the final barrier. `lm_factor` adds Levenberg-Marquardt
    damping while the equalities are far from met: slower, but it stays near where it started. If
    it runs out of iterations, up to `restoring_steps` more only seek to meet the constraints.
    At first each inequality is `relaxed` to leave that much room, so that a start from
    another problem's optimum is not hemmed in by the limits that it lies on.
    A step that only serves the equalities may raise their sum up to `leap`: one that the
    variables hardly affect takes a long way to meet, on which the others must give.
    """

    def unfinished(state: _Iterate) -> Array:
        point = state.point
        extra = restoring_steps * (point.infeasibility > tolerance)
        stuck = (point.iterations >= max_iterations + extra) | (state.stalls >= 6)
        return ~(point.converged | stuck)

    def iterate(state: _Iterate) -> _Iterate:
        # Under `vmap`, a problem that has finished must not prolong the inner loops.
        live = unfinished(state)
        state = _line_search(problem, state, live, max_infeasibility, relaxed, leap)
        point, barrier = state.point, state.barrier
        model = problem.model(point.z, point.y, point.multipliers)
        primal = _largest(
            point.values.equalities, point.values.inequalities + point.slacks
        )
        multiplier_size = jnp.maximum(1.0, 1e-2 * _largest(point.y, point.multipliers))
        dual = model.stationarity() / multiplier_size
        complementarity = _largest(point.multipliers * point.slacks - barrier)
        centred = (
            jnp.maximum(jnp.maximum(primal, dual / 10), complementarity) <= 10 * barrier
        )
        done = centred & (barrier <= final_barrier) & (primal <= tolerance)
        lowered = jnp.minimum(barrier / 5, barrier**1.5)
        lowered = jnp.where(lowered < 3 * final_barrier, final_barrier, lowered)
        lowering = centred & (lowered < barrier)
        restoring = point.iterations >= max_iterations
        state = state._replace(
            point=point._replace(
                gradient=model.gradient, converged=done, iterations=point.iterations + 1
            ),
            barrier=jnp.where(lowering, lowered, barrier),
            filter=jnp.where(
                lowering | restoring, _without_recent(state.filter), state.filter
            ),
        )
        live &= ~done & jnp.isfinite(primal)
        return _search_direction(model, state, live, lm_factor, restoring)

    point = unsolved(problem, z, y)
    none = jnp.zeros_like(point.slacks)
    still = NewtonStep(jnp.zeros_like(z), jnp.zeros_like(y), jnp.array(True))
    start = _Iterate(
        point,
        _Direction(still, none, none, jnp.zeros(())),
        jnp.asarray(barrier, z.dtype),
        jnp.zeros(()),
        jnp.full((_FILTER_LENGTH, 2), jnp.inf),
        jnp.array(0),
    )
    return lax.while_loop(
        unfinished, iterate, _batched_as(z.ravel()[-1] > 0, start)
    ).point
