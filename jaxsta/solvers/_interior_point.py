"""This module provides a primal-dual interior-point method, for the host or a trace.

It minimises f(z) subject to c(z) = 0 and g(z) <= 0, after Wächter and Biegler's filter
method. Neither optax nor optimistix takes constraints, and a first-order method with
penalties needs hundreds of times more iterations to hold limits to 1e-6. The linear
algebra is the problem's own, so that it can use its structure.
"""

from typing import Any, NamedTuple, Protocol

from jaxtyping import Array, Bool, Float, Int

from .._arrays import choose, on_host, placeholder, put, while_loop, xp

_FILTER_LENGTH = 8
# The iterations over which stagnation is judged.
_WINDOW = 12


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

    def _replace(self, *, gradient: Array) -> "Model": ...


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
    # Whether it gave up because the objective had all but stopped falling.
    stagnated: Bool[Array, ""]

    @property
    def infeasibility(self) -> Float[Array, ""]:
        worst = _largest(
            self.values.equalities, xp.maximum(self.values.inequalities, 0)
        )
        return choose(xp.isfinite(self.values.objective), worst, xp.inf)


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
    # The largest residual of the constraints.
    primal: Array
    # The objective at the last look for stagnation, and the iteration at which restoring begins.
    earlier: Array
    most: Array


def _largest(*arrays: Array) -> Array:
    largest = xp.abs(xp.concatenate([x.ravel() for x in arrays])).max(initial=0.0)
    return choose(largest == largest, largest, xp.inf)


def _longest_step(x: Array, dx: Array, to_boundary: Array) -> Array:
    """Return how much of `dx` keeps `x` positive, using at most `to_boundary` of the room."""
    return 1 / xp.maximum(1.0, -(dx / x).min() / to_boundary)


def _merits(values: Values, slacks: Array, barrier: Array) -> Float[Array, " 2"]:
    """Return the infeasibility and the barrier objective, which the filter trades off."""
    defect = (
        xp.abs(values.equalities).sum() + xp.abs(values.inequalities + slacks).sum()
    )
    return xp.array([defect, values.objective - barrier * xp.log(slacks).sum()])


def _without_recent(entries: Array) -> Array:
    return put(entries, slice(1, None), xp.inf)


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
    means that a trace has the problem's code once.
    """
    point, (step, ds, dw, slope), barrier = state[:3]
    first = point.iterations == 0
    now = _merits(point.values, point.slacks, barrier)
    descent = xp.minimum(slope - barrier * (ds / point.slacks).sum(), 0)
    rounding = 1e-12 * (1 + abs(now[1]))

    def attempt(carry: tuple) -> tuple:
        length, tries = carry[0] * choose(carry[1] == 0, 1.0, 0.4), carry[1] + 1
        is_known = on_host() and first
        values = point.values if is_known else problem.values(point.z + length * step.z)
        room = -values.inequalities
        opening = xp.where(room > 0, barrier * 1e-3, barrier**0.5 / 10)
        slacks = choose(first, xp.maximum(opening, relaxed), point.slacks + length * ds)
        slacks = xp.maximum(slacks, room)
        new = _merits(values, slacks, barrier)
        lower = new[1] <= now[1] + 1e-4 * length * descent + rounding
        closer = new[0] <= (1 - 1e-4 * length) * now[0]
        dominated = (new[None] > state.filter + rounding).all(axis=1).any()
        good = (lower | closer) & ~dominated
        if leap:
            good |= (descent == 0) & (new[0] < leap)
        good &= xp.isfinite(new.sum()) & step.convex
        return length, tries, values, slacks, new[0], good | first

    to_boundary = xp.maximum(0.99, 1 - barrier)
    longest = xp.minimum(_longest_step(point.slacks, ds, to_boundary), step.trusted)
    start = (longest, 0, point.values, point.slacks, now[0], xp.bool_(False))
    again = lambda carry: live & ~carry[-1] & (carry[1] < 8)
    length, tries, values, slacks, defect, good = while_loop(
        again, attempt, start, live
    )

    multipliers = (
        point.multipliers + _longest_step(point.multipliers, dw, to_boundary) * dw
    )
    spread, central = choose(first, 1.0, 1e8), barrier / slacks
    multipliers = xp.minimum(
        xp.maximum(multipliers, central / spread), central * spread
    )
    moved = point._replace(
        z=point.z + length * step.z,
        y=point.y + length * step.y,
        multipliers=multipliers,
        slacks=slacks,
        values=values,
    )
    cap = xp.array([xp.maximum(2 * defect, max_infeasibility), -xp.inf])
    slot = choose(first, 0, 1 + point.iterations % (_FILTER_LENGTH - 1))
    entries = put(state.filter, slot, choose(first, cap, now))
    return state._replace(
        point=choose(good, moved, point),
        # A step that had to be cut short asks for more damping next time.
        damping=choose(tries > 2, xp.maximum(16 * state.damping, 1e-5), state.damping),
        filter=choose(good, entries, _without_recent(entries)),
        stalls=choose(good, 0, state.stalls + 1),
    )


def _search_direction(
    model: Model, state: _Iterate, live: Array, lm_factor: Any, restoring: Array
) -> _Iterate:
    """Find the Newton direction, with just enough damping to make it go downhill.

    While `restoring`, it is the shortest way back to the constraints instead.
    """
    point, barrier = state.point, state.barrier
    sigma, (_, c, g) = point.multipliers / point.slacks, point.values
    # Affine scaling keeps the way back from running into the limits.
    sigma = choose(restoring, sigma + (10 * state.primal / point.slacks) ** 2, sigma)
    barrier_gradient = sigma * (g + point.slacks)
    barrier_gradient += choose(
        restoring, 0.0, barrier / point.slacks - point.multipliers
    )
    model = model._replace(gradient=model.gradient * ~restoring)

    def attempt(carry: tuple) -> tuple:
        _, damping, tries = carry
        raised = xp.maximum(choose(tries > 2, 64, 8) * damping, 1e-6)
        damping = choose(tries == 0, damping, raised)
        step = model.solve(sigma, barrier_gradient, c, Damping(damping, barrier))
        return step, damping, tries + 1

    floor = choose(
        state.stalls > 0, 1e-3 * 30.0**state.stalls, lm_factor * _largest(c) ** 2
    )
    # With less damping as the constraints near, or the dual regularisation would hold it back.
    floor = xp.maximum(floor, restoring * xp.clip(1e4 * state.primal, 1e-4, 1.0))
    least = xp.maximum(choose(state.damping < 1e-7, 0.0, state.damping / 4), floor)
    start = (state.direction.step._replace(convex=xp.bool_(False)), least, 0)
    again = lambda carry: live & ~carry[0].convex & (carry[2] < 12)
    step, damping, _ = while_loop(again, attempt, start, live)
    slope, dg = model.slopes(step.z)
    ds = -(g + point.slacks) - dg
    dw = (barrier - point.multipliers * (point.slacks + ds)) / point.slacks
    step, dw = choose(restoring, (step._replace(y=0 * step.y), 0 * dw), (step, dw))
    return state._replace(direction=_Direction(step, ds, dw, slope), damping=damping)


def unsolved(problem: Problem, z: Array, y: Array) -> Solution:
    """Return a solution's arrays, before anything has been evaluated."""
    values = placeholder(problem.values, z) or problem.values(z)
    ones, no = xp.ones_like(values.inequalities), xp.bool_(False)
    return Solution(z, y, ones, ones, values, xp.zeros_like(z), no, xp.int64(0), no)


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
    stagnation: Any = 0.0,
) -> Solution:
    """Follow the central path from `barrier` down to `final_barrier`.

    It converges once the constraints hold to `tolerance` there, and the gradient of the
    Lagrangian is down to 100 times the final barrier. `lm_factor` adds Levenberg-Marquardt
    damping while the equalities are far from met: slower, but it stays near where it started. If
    it runs out of iterations, or near the final barrier the objective changes by less than the
    fraction `stagnation`, up to `restoring_steps` more only seek to meet the constraints.
    At first each inequality is `relaxed` to leave that much room, so that a start from
    another problem's optimum is not hemmed in by the limits that it lies on.
    A step that only serves the equalities may raise their sum up to `leap`: one that the
    variables hardly affect takes a long way to meet, on which the others must give.
    """

    def unfinished(state: _Iterate) -> Array:
        point = state.point
        extra = restoring_steps * (state.primal > tolerance)
        stuck = (point.iterations >= state.most + extra) | (state.stalls >= 6)
        return ~(point.converged | stuck)

    def iterate(state: _Iterate) -> _Iterate:
        # Under `vmap`, a problem that has finished must not prolong the inner loops.
        live = unfinished(state)
        state = _line_search(problem, state, live, max_infeasibility, relaxed, leap)
        point, barrier = state.point, state.barrier
        # Huge multipliers, as at the edge of what is feasible, would stiffen the way back.
        looks, objective = point.iterations % _WINDOW == 0, point.values.objective
        is_flat = abs(objective - state.earlier) < stagnation * abs(objective)
        stagnated = point.stagnated | looks & is_flat & (barrier < 500 * final_barrier)
        most = choose(stagnated, xp.minimum(state.most, point.iterations), state.most)
        restoring = point.iterations >= most
        model = problem.model(
            point.z, point.y * ~restoring, point.multipliers * ~restoring
        )
        primal = _largest(
            point.values.equalities, point.values.inequalities + point.slacks
        )
        multiplier_size = xp.maximum(1.0, 1e-2 * _largest(point.y, point.multipliers))
        dual = model.stationarity() / multiplier_size
        complementarity = _largest(point.multipliers * point.slacks - barrier)
        centred = (
            xp.maximum(xp.maximum(primal, dual / 10), complementarity) <= 10 * barrier
        )
        done = centred & (barrier <= final_barrier) & (primal <= tolerance) & ~restoring
        lowered = xp.minimum(barrier / 5, barrier**1.5)
        lowered = choose(lowered < 3 * final_barrier, final_barrier, lowered)
        lowering = centred & (lowered < barrier)
        state = state._replace(
            point=point._replace(
                gradient=model.gradient,
                converged=done,
                iterations=point.iterations + 1,
                stagnated=stagnated,
            ),
            primal=primal,
            earlier=choose(looks, objective, state.earlier),
            most=most,
            barrier=choose(lowering, lowered, barrier),
            filter=choose(
                lowering | restoring, _without_recent(state.filter), state.filter
            ),
        )
        live &= ~done & xp.isfinite(primal)
        return _search_direction(model, state, live, lm_factor, restoring)

    point = unsolved(problem, z, y)
    none = xp.zeros_like(point.slacks)
    still = NewtonStep(xp.zeros_like(z), xp.zeros_like(y), xp.bool_(True))
    start = _Iterate(
        point,
        _Direction(still, none, none, xp.zeros(())),
        xp.float64(barrier),
        xp.float64(0),
        xp.full((_FILTER_LENGTH, 2), xp.inf),
        xp.int64(0),
        xp.float64(xp.inf),
        xp.float64(xp.inf),
        xp.int64(max_iterations),
    )
    return while_loop(unfinished, iterate, start, z.ravel()[-1] > 0).point
