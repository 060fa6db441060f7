"""A primal-dual interior-point method that composes with `jit` and `vmap`.

It minimises f(z) subject to c(z) = 0 and g(z) <= 0, after Wächter and Biegler's filter
method. Neither optax nor optimistix takes constraints, and a first-order method with
penalties needs hundreds of times more iterations to hold limits to 1e-6. The linear
algebra is the problem's own, so that it can use its structure.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

_FILTER_LENGTH = 8


class Values(NamedTuple):
    objective: Float[Array, ""]
    equalities: Array
    inequalities: Array


class Step(NamedTuple):
    z: Array
    y: Array
    # Whether the Hessian was positive where the equalities leave room to move.
    convex: Bool[Array, ""]


class Model(Protocol):
    """A problem's first and second derivatives at a point."""

    @property
    def gradient(self) -> Array:
        """The gradient of the Lagrangian."""
        ...

    def stationarity(self) -> Float[Array, ""]:
        """The largest entry of the Lagrangian's gradient."""
        ...

    def solve(self, stiffness: Array, push: Array, c: Array, damping: Array) -> Step:
        """The Newton step, with G the Jacobian of g, C that of c, and W the Hessian:

        (W + G' stiffness G + damping) dz + C' dy = -grad L - G' push,  C dz = -c
        """
        ...

    def slopes(self, dz: Array) -> tuple[Array, Array]:
        """The change of f and of g along `dz`."""
        ...


class Problem(Protocol):
    def values(self, z: Array) -> Values: ...

    def model(self, z: Array, y: Array, weights: Array) -> Model:
        """Derivatives of the Lagrangian f + y . c + weights . g."""
        ...


class Solution(NamedTuple):
    z: Array
    y: Array
    weights: Array
    slacks: Array
    values: Values
    # Of the Lagrangian; current only once converged.
    gradient: Array
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]

    @property
    def infeasibility(self) -> Float[Array, ""]:
        worst = _largest(self.values.equalities, jnp.maximum(self.values.inequalities, 0))
        return jnp.where(jnp.isfinite(self.values.objective), worst, jnp.inf)


class _State(NamedTuple):
    point: Solution
    barrier: Array
    damping: Array
    filter: Float[Array, "length 2"]
    stalls: Array


def choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _largest(*arrays: Array) -> Array:
    sizes = jnp.concatenate([jnp.abs(x).ravel() for x in arrays])
    return jnp.max(jnp.where(jnp.isnan(sizes), jnp.inf, sizes))


def _longest_step(x: Array, dx: Array, share: Array) -> Array:
    """How much of `dx` keeps `x` positive, using at most `share` of the room."""
    return 1 / jnp.maximum(1.0, jnp.max(-dx / (share * x)))


def _merits(values: Values, slacks: Array, barrier: Array) -> Float[Array, " 2"]:
    """The infeasibility and the barrier objective, which the filter trades off."""
    gap = jnp.abs(values.equalities).sum() + jnp.abs(values.inequalities + slacks).sum()
    return jnp.stack([gap, values.objective - barrier * jnp.log(slacks).sum()])


def _damped_step(model: Model, point: Solution, barrier: Array, last: Array, floor: Array, live: Array):
    """The Newton step, with just enough damping to make it go downhill."""
    stiffness, values = point.weights / point.slacks, point.values
    push = barrier / point.slacks + stiffness * values.inequalities

    def attempt(carry: tuple) -> tuple:
        _, damping, tries = carry
        damping = jnp.where(tries == 0, damping, jnp.maximum(8 * damping, 1e-6))
        damping = jnp.where(tries > 2, 8 * damping, damping)
        return model.solve(stiffness, push, values.equalities, damping), damping, tries + 1

    blank = Step(jnp.zeros_like(point.z), jnp.zeros_like(point.y), jnp.array(False))
    first = jnp.maximum(jnp.where(last < 1e-7, 0.0, last / 4), floor)
    again = lambda carry: live & ~carry[0].convex & (carry[2] < 12)
    step, damping, _ = lax.while_loop(again, attempt, (blank, first, 0))
    return step, damping


def _line_search(problem: Problem, state: _State, step: Step, slope: Array, ds: Array, live: Array):
    point, barrier = state.point, state.barrier
    now = _merits(point.values, point.slacks, barrier)
    descent = slope - barrier * jnp.sum(ds / point.slacks)
    rounding = 1e-12 * (1 + jnp.abs(now[1]))

    def attempt(carry: tuple) -> tuple:
        length, tries = carry[0] * jnp.where(carry[1] == 0, 1.0, 0.4), carry[1] + 1
        values = problem.values(point.z + length * step.z)
        slacks = jnp.maximum(point.slacks + length * ds, -values.inequalities)
        new = _merits(values, slacks, barrier)
        lower = new[1] <= now[1] + 1e-4 * length * jnp.minimum(descent, 0) + rounding
        closer = new[0] <= (1 - 1e-4 * length) * now[0]
        dominated = jnp.any(jnp.all(new[None] > state.filter + rounding, axis=1))
        good = (lower | closer) & ~dominated & jnp.all(jnp.isfinite(new))
        return length, tries, values, slacks, good

    longest = _longest_step(point.slacks, ds, jnp.maximum(0.99, 1 - barrier))
    start = (longest, 0, point.values, point.slacks, jnp.array(False))
    again = lambda carry: live & ~carry[4] & (carry[1] < 8)
    length, tries, values, slacks, good = lax.while_loop(again, attempt, start)
    return length, tries, values, slacks, good, now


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
) -> Solution:
    """Follow the central path from `barrier` down to `final_barrier`.

    It converges once the constraints hold to `tolerance` there, and the gradient of the
    Lagrangian is down to 100 times the final barrier.
    """
    values = problem.values(z)
    slacks = jnp.where(values.inequalities < 0, -values.inequalities, jnp.sqrt(barrier) / 10)
    slacks = jnp.maximum(slacks, barrier * 1e-3)
    point = Solution(z, y, barrier / slacks, slacks, values, jnp.zeros_like(z), jnp.array(False), jnp.array(0))
    ceiling = jnp.maximum(2 * _merits(values, slacks, barrier)[0], max_infeasibility)
    # The first entry caps the infeasibility for good; the others are recent points.
    empty = jnp.full((_FILTER_LENGTH, 2), jnp.inf).at[0].set(jnp.array([ceiling, -jnp.inf]))

    def unfinished(state: _State) -> Array:
        point = state.point
        return ~point.converged & (point.iterations < max_iterations) & (state.stalls < 6)

    def iterate(state: _State) -> _State:
        point, barrier = state.point, state.barrier
        model = problem.model(point.z, point.y, point.weights)
        primal = _largest(point.values.equalities, point.values.inequalities + point.slacks)
        dual = model.stationarity() / jnp.maximum(1.0, 1e-2 * _largest(point.y, point.weights))
        centring = _largest(point.weights * point.slacks - barrier)
        centred = jnp.maximum(jnp.maximum(primal, dual / 10), centring) <= 10 * barrier
        done = centred & (barrier <= final_barrier) & (primal <= tolerance)
        lowered = jnp.maximum(jnp.minimum(barrier / 5, barrier**1.5), final_barrier)
        barrier = jnp.where(centred, lowered, barrier)
        recent = jnp.where(barrier < state.barrier, empty, state.filter)
        state = state._replace(barrier=barrier, filter=recent)

        # Under `vmap`, a problem that has finished must not prolong the inner loops.
        live = unfinished(state) & ~done
        floor = jnp.where(state.stalls > 0, 1e-3 * 30.0**state.stalls, 0.0)
        step, damping = _damped_step(model, point, barrier, state.damping, floor, live)
        slope, dg = model.slopes(step.z)
        ds = -(point.values.inequalities + point.slacks) - dg
        dw = (barrier - point.weights * (point.slacks + ds)) / point.slacks
        length, tries, values, slacks, good, merits = _line_search(problem, state, step, slope, ds, live)

        weights = point.weights + _longest_step(point.weights, dw, jnp.maximum(0.99, 1 - barrier)) * dw
        weights = jnp.clip(weights, 1e-8 * barrier / slacks, 1e8 * barrier / slacks)
        moved = Solution(point.z + length * step.z, point.y + length * step.y, weights, slacks, values, point.gradient, done, point.iterations)
        good &= step.convex
        point = choose(good & ~done, moved, point)
        slot = 1 + point.iterations % (_FILTER_LENGTH - 1)
        return _State(
            point._replace(gradient=model.gradient, converged=done, iterations=point.iterations + 1),
            barrier,
            # A step that had to be cut short asks for more damping next time.
            jnp.where(tries > 2, jnp.maximum(16 * damping, 1e-5), damping),
            jnp.where(good, recent.at[slot].set(merits), empty),
            jnp.where(good, 0, state.stalls + 1),
        )

    start = _State(point, jnp.asarray(barrier, z.dtype), jnp.zeros(()), empty, jnp.array(0))
    return lax.while_loop(unfinished, iterate, start).point
