"""Show each step to the observables, by a continuous extension of its Runge-Kutta method."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from numpy.polynomial import polynomial

from ..._numerics import tree_where
from ...compiler._backend import Backend
from ...compiler._program import in_kernels
from ...compiler._scalars import Scalars, join, split
from ...mechanics._equations import Time
from ...mechanics._system import System
from ...mechanics._transfer import Transfer
from ..observables import DEGREE, DenseStep, Observables, as_real, shapes_of
from ._runge_kutta import stage_times, tableau_of

_SHORT = "rk3", "rk4"


class Seen(NamedTuple):
    """This is what the observables have kept of a run so far."""

    kept: dict[str, PyTree]
    # 1 after the first step. A real number, which a kernel can store.
    has_begun: Float[Array, ""]


class StageValues(NamedTuple):
    """These are a step's first state, and its accelerations and inputs at the stages."""

    start: Time
    length: Time
    phase: tuple[Any, Any]
    accelerations: list[Any]
    inputs: list[Any]
    # How much longer it really lasts, as it ends at an impact.
    overrun: Time | None = None


def _padded(matrix: np.ndarray) -> np.ndarray:
    matrix = np.where(np.abs(matrix) > 1e-13, matrix, 0)
    return np.pad(matrix, [(0, DEGREE + 1 - len(matrix)), (0, 0)])


@functools.cache
def _extension(method: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights of the stages in the coefficients of q, v and u.

    The acceleration is the polynomial that leads to the step's own end, and is nearest to the
    stages of a high stage order. Dopri8 has nine of those, and the lower explicit methods one.
    """
    times, matrix, weights = tableau_of(method)
    x, each = 2 * times - 1, np.eye(len(times))
    knots = np.flatnonzero(weights) if method in ("dopri8", "radau") else [0]
    powers = np.eye(DEGREE - 1 if method == "dopri8" else 3)
    once, twice = (polynomial.polyint(powers, k, lbnd=-1, scl=0.5) for k in (1, 2))
    ends = np.array([once.sum(axis=0), twice.sum(axis=0)])
    basis = np.vander(x[knots], len(powers), increasing=True)
    system = np.block([[basis.T @ basis, ends.T], [ends, np.zeros((2, 2))]])
    known = np.vstack([basis.T @ each[knots], weights, weights @ matrix])
    a = np.linalg.solve(system, known)[:-2]
    x = 2 * np.array(stage_times(method)) - 1
    u = np.linalg.pinv(np.vander(x, min(len(x), DEGREE + 1), increasing=True))
    return _padded(twice @ a), _padded(once @ a), _padded(u)


def auxiliary_within(
    start: dict, length: Time, rates: list[dict], method: str
) -> list[dict]:
    """Return the further states at each of the `stage_times`, from their rates at the stages."""
    powers = np.vander(
        2 * np.array(stage_times(method)) - 1, DEGREE + 1, increasing=True
    )

    def at(weights: list[float]) -> dict:
        later = lambda x, *own: (
            x + length * sum(w * r for w, r in zip(weights, own) if w)
        )
        return jax.tree.map(later, start, *rates)

    return list(map(at, (powers @ _extension(method)[1]).tolist()))


def _polynomials(stages: StageValues, method: str | None) -> tuple[Array, Array, Array]:
    """With no `method`, the state and the input stay as they are."""
    (q, v), h, u = stages.phase, stages.length, stages.inputs[0]
    rows = lambda *first: jnp.stack(
        [*first, *[0 * first[0]] * (DEGREE + 1 - len(first))]
    )
    if method is None:
        return rows(q), rows(v), rows(u)
    of_q, of_v, of_u = (x.astype(q.dtype) for x in _extension(method))
    a = jnp.stack(stages.accelerations)
    # From differences, so that an input that is held comes out exactly.
    changes = of_u @ jnp.stack([x - u for x in stages.inputs])
    drift = rows(q + h / 2 * v, h / 2 * v)
    return drift + h * h * (of_q @ a), rows(v) + h * (of_v @ a), rows(u) + changes


def _after(
    observables: Observables,
    seen: Seen,
    stages: StageValues,
    limits: tuple,
    system: System,
    *,
    method: str | None,
) -> Seen:
    start, length = stages[:2]
    is_long = method is not None and method not in _SHORT
    extent, polynomials = jnp.ones_like(length), _polynomials(stages, method)
    if stages.overrun is not None:
        extent += stages.overrun / jnp.where(length > 0, length, 1.0)
    step = DenseStep(
        start, length * extent, polynomials, extent, limits, system, is_long
    )
    # An empty step may have an input that never acts. Its length still has a derivative.
    counts, kept = (length > 0) | (method is None), {}
    for name, x in observables.items():
        own, before = as_real(x.over(step)), seen.kept[name]
        kept[name] = as_real(x.combine(before, own))
        if not x._is_additive():
            found = tree_where(seen.has_begun > 0, kept[name], own)
            kept[name] = tree_where(counts, found, before)
    return Seen(kept, jnp.where(counts, 1.0, seen.has_begun))


@functools.cache
def _after_a_step_of(method: str | None) -> Callable:
    def observed(*args: Any) -> Seen:
        return _after(*args, method=method)

    return observed


def nothing_seen(observables: Observables, transfer: Transfer) -> Seen | None:
    kept = {name: shapes_of(x, transfer)[0] for name, x in observables.items()}
    return split(as_real(Seen(kept, jnp.zeros(())))) if kept else None


def results_of(observables: Observables, seen: Seen | None) -> dict[str, Array]:
    kept = {} if seen is None else join(seen.kept)
    return {name: as_real(observables[name].result(x)) for name, x in kept.items()}


@dataclasses.dataclass(frozen=True)
class Observer:
    """This holds what the observables need to know of one member, during one step."""

    observables: Observables
    # A loop that serves both of a member's solves observes only the finer.
    is_on: Any
    limits: tuple[Scalars, Scalars]
    system: System
    backend: Backend

    def after(self, seen: Seen, stages: StageValues, method: str | None) -> Seen:
        arguments = self.observables, seen, stages, self.limits, self.system
        function = _after_a_step_of(method)
        observe = lambda: in_kernels(
            *arguments, function=function, backend=self.backend
        )
        return (
            observe()
            if self.is_on is True
            else lax.cond(self.is_on, observe, lambda: seen)
        )
