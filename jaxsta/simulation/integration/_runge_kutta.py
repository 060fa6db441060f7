"""This module provides the stepping code that every simulation and every design shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..._numerics import tree_stack
from ...compiler._backend import Backend
from ...compiler._gpu_loop import ONE_KERNEL
from ...compiler._program import cost_of, in_kernels
from ...compiler._scalars import Scalars
from ...mechanics._equations import Time
from ...mechanics._plant import AbstractPlant, Rate, State, rate_of
from ._radau import MATRIX, TIMES, radau_step

RADAU = "radau"

# In multiplications. Beside an acceleration that costs more, a loop's own work is small.
MOST_UNROLLED = 500


class Taken(NamedTuple):
    """A step gives its last state, each stage's rates, and any estimate of its error."""

    end: State
    accelerations: list[Scalars]
    auxiliary_rates: list[dict]
    error: Any = None


def order_of(method: str) -> int:
    return {"rk3": 3, "rk4": 4, "tsit5": 5, "dopri8": 8, RADAU: 5}[method]


def count_stages(method: str) -> int:
    return {"tsit5": 6, "dopri8": 13}[method]


def fits_one_kernel(operations: int, coordinates: int, method: str) -> bool:
    """Tell whether a GPU's kernel holds a step, with so many `operations` in an acceleration."""
    stages = count_stages(method)
    # Each stage sums those before it, for the position and for the velocity.
    return (
        stages * (operations + (2 * stages + 6) * coordinates)
        <= ONE_KERNEL - 2 * stages**2
    )


def tableau_of(method: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the stages' times, their matrix, and their weights in the solution."""
    from ._explicit import coefficients

    if method == RADAU:
        return TIMES, MATRIX, MATRIX[-1]
    times, matrix = coefficients(method)
    return np.array(times), matrix[:-1, :-1], matrix[-1, :-1]


def stage_times(*methods: str) -> list[float]:
    """Return the distinct fractions of a step at which these methods read the input."""
    from ._explicit import coefficients

    times = lambda x: [0.0, *TIMES.tolist()] if x == RADAU else coefficients(x)[0]
    return sorted({fraction for x in methods for fraction in times(x)})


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
    method: str,
    backend: Backend,
    is_rolled: bool = False,
    estimates: bool = False,
) -> Taken:
    """Take a step and estimate its error, in normalised time, so that `length` has its gradient.

    To the solver, the velocity and the auxiliary states are one vector w.
    """
    from ._explicit import InNormalisedTime, RolledSolver, UnrolledSolver, coefficients

    solver = (RolledSolver if is_rolled else UnrolledSolver)(method, estimates)
    inputs, first_order = None, (y.velocity, y.auxiliary)
    if is_rolled:
        inputs = tree_stack(*map(input_at, coefficients(method)[0]))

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
    terms = tuple(InNormalisedTime(f, length) for f in (drift, kick))
    start = y.position, _as_vector(first_order)
    end, error, dense = solver.step(terms, 0.0, 1.0, start, inputs, None, False)[:3]
    rates = [state(y.position, x) for x in dense["rates"]]
    each = [x.velocity for x in rates], [x.auxiliary for x in rates]
    return Taken(state(*end), *each, error and state(*error))


def staged_step(
    plant: AbstractPlant,
    t: Time,
    y: State,
    length: Time,
    input_at: Callable[[float], Scalars],
    method: str,
    backend: Backend,
) -> Taken:
    """Take one step from `t`. The input is given as a function of the fraction of the step."""
    if method == RADAU:
        return Taken(*radau_step(plant, t, y, length, input_at, backend))
    cost = cost_of(plant, t, y, input_at(0.0), function=rate_of, backend=backend)
    is_rolled = not backend.threaded and cost > MOST_UNROLLED
    return _step(plant, t, y, length, input_at, method, backend, is_rolled)


def fixed_step(*step: Any, **options: Any) -> State:
    """Return the end of a `staged_step`."""
    return staged_step(*step, **options).end


def estimated_step(*step: Any, backend: Backend) -> Taken:
    """Take a step by Tsit5, with its embedded estimate of the error."""
    return _step(*step, "tsit5", backend, estimates=True)  # pyright: ignore[reportCallIssue]
