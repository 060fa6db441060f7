"""The stepping code that every simulation and every design shares."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compiler._backend import Backend
from ..compiler._kernels import fence, store
from ..compiler._program import MAX_SIZE, Program, Scalars, split
from ..mechanics._equations import acceleration
from ..mechanics._system import System

State = tuple[Scalars, Scalars]

# Only optimised code shares work between the outputs of one kernel.
_TOO_COSTLY_TO_REPEAT = 250

_CLASSIC = diffrax.ButcherTableau(
    c=np.array([0.5, 0.5, 1.0]),
    b_sol=np.array([1, 2, 2, 1]) / 6,
    b_error=np.zeros(4),
    a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
)
_TABLEAUS = {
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


def stage_times(method: str) -> list[float]:
    """The distinct shares of a step at which the method reads the input."""
    return sorted(set(_coefficients(method)[0]))


def _weighted_sum(weights: Any, trees: list) -> Any:
    def total(*leaves: Array) -> Array:
        terms = [x if w == 1 else float(w) * x for w, x in zip(weights, leaves) if w]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(leaves[0])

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
        (drift, kick), (q, v), dt = terms, y0, t1 - t0
        times, matrix = _coefficients(self.method)
        advance = lambda x, rate: jax.tree.map(lambda x, r: x + dt * r, x, rate)
        kicks, y = [], y0
        for time, weights, squared in zip(times, matrix[1:], (matrix @ matrix)[1:]):
            rate = kick.vf(t0 + time * dt, y[1], (y[0], args))
            kicks.append(jax.tree.map(lambda x: dt * x, rate))
            mean_v = _weighted_sum([weights.sum(), *squared], [v, *kicks])
            next_v = _weighted_sum([1, *weights], [v, *kicks])
            y = advance(q, drift.vf(t0, mean_v, args)), next_v
        return y, None, {"y0": y0, "y1": y}, None, diffrax.RESULTS.successful


@functools.partial(jax.jit, static_argnames=("function", "backend", "max_size"))
def in_kernels(
    function: Callable, *args: Any, backend: Backend, max_size: int = MAX_SIZE
) -> Any:
    """`function(*args)` as scalar code. `jit` lets a step's stages share its trace."""
    fast_trig = backend.fast_trig and backend.cpu
    build = lambda args: Program(
        function, *args, max_size=max_size, fast_trig=fast_trig
    )
    if not backend.cpu:
        return build(args).run()
    program = build(store(args, cotangents=True))
    if backend.optimised or program.cost() <= _TOO_COSTLY_TO_REPEAT:
        return store(program.run("two"))
    return jax.tree.map(fence, build(jax.tree.map(fence, args)).run("many"))


_acceleration = functools.partial(acceleration, unroll=True)


def accelerate(system: System, *state_and_input: Scalars, backend: Backend) -> Scalars:
    """The acceleration at (q, v, u)."""
    return in_kernels(_acceleration, system, *state_and_input, backend=backend)


@functools.lru_cache(maxsize=128)
def _inspect(structure: Any, shapes: tuple, coordinates: int) -> tuple[int, bool]:
    found = []

    def trace(leaves: list) -> None:
        system = jax.tree.unflatten(structure, leaves)
        q, u = jnp.zeros(coordinates), jnp.zeros(system.num_inputs or coordinates)
        program = Program(_acceleration, system, *split((q, q, u)), fast_trig=True)
        found.append((program.cost(), program.has_kinks(1, 2)))

    jax.eval_shape(trace, [np.zeros(shape) for shape in shapes])
    return found[0]


def inspect_dynamics(system: System, coordinates: int) -> tuple[int, bool]:
    """The cost of one acceleration, and whether it has kinks in the state."""
    leaves, structure = jax.tree.flatten(system)
    return _inspect(structure, tuple(x.shape for x in leaves), coordinates)


def _times(factor: Array, tree: Any) -> Any:
    return jax.tree.map(lambda x: factor * x, tree)


def fixed_step(
    system: System,
    y: State,
    length: Float[Array, ""],
    input_at: Callable[[float], Scalars],
    method: str,
    backend: Backend,
) -> State:
    """One step in normalised time, so that gradients in its `length` are right."""

    def kick(s: Any, v: Scalars, args: tuple) -> Scalars:
        return _times(
            length, accelerate(system, args[0], v, input_at(s), backend=backend)
        )

    terms = diffrax.ODETerm(lambda s, v, _: _times(length, v)), diffrax.ODETerm(kick)
    return UnrolledSolver(method).step(terms, 0.0, 1.0, y, None, None, False)[0]


def adaptive_solve(
    system: System,
    y: State,
    length: Float[Array, ""],
    input_at: Callable[[Array], Scalars],
    tolerance: Float[Array, ""],
    longest_step: Float[Array, ""] | float,
    backend: Backend,
) -> State:
    """Cross a segment with diffrax's own Tsit5 and XLA's own sine: a second opinion.

    `longest_step` is a share of the segment. A solve that fails gives NaN.
    """

    def field(s: Any, y: Array, _: None) -> Array:
        q, v = split((y[0], y[1]))
        a = accelerate(system, q, v, input_at(s), backend=backend.exact())
        return length * jnp.stack([y[1], jnp.stack(a.parts)])

    start = jnp.stack([jnp.stack(x.parts) for x in y])
    alive = jnp.all(jnp.isfinite(start)) & (length > 0)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        # An empty span spares a batch the wait for members that have already failed.
        jnp.where(alive, 1.0, 0.0),
        1.0,
        start,
        stepsize_controller=diffrax.PIDController(
            rtol=10 * float(jnp.finfo(start.dtype).eps),
            atol=tolerance,
            dtmax=longest_step,
            dtmin=10 * float(jnp.finfo(start.dtype).eps),
            force_dtmin=False,
        ),
        adjoint=diffrax.ForwardMode(),
        max_steps=20_000,
        throw=False,
    )
    solved = solution.result == diffrax.RESULTS.successful
    end = jnp.where(solved, solution.ys[0], jnp.nan)  # pyright: ignore[reportOptionalSubscript]
    return split((end[0], end[1]))
