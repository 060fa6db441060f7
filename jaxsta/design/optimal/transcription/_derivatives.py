"""This module differentiates each interval twice, forwards over backwards."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ....compiler._backend import Backend
from ....solvers._interior_point import Values
from ._expansion import Expansion, slopes
from ._interval import Common, Interval, Row
from ._task import Task


class Derivatives(NamedTuple):
    """These are an interval's derivatives in its own variables; the first two, its Lagrangian's."""

    gradient: Float[Array, "*stages width"]
    hessian: Float[Array, "*stages width width"]
    cost: Float[Array, "*stages width"]
    ends: Float[Array, "*stages states width"]
    limits: Float[Array, "*stages limits width"]
    # The slopes of forces that are not linear, over their range.
    forces: Float[Array, "*stages forces width"] | None


def _force_slopes(at: Callable[..., Interval], row: Row, z: Array) -> Array:
    """Return the forces' slopes, and those under the holding inputs too, as a force has none at
    its peak.
    """
    task, units = at(row, z).task, at(row, z).common.units
    own = task.controls.at_rest(task) / units.controls
    held = jnp.zeros_like(z).at[: len(own)].set(own)
    each = jax.vmap(jax.jacfwd(lambda z: at(row, z).forces()))
    return lax.collapse(each(jnp.stack([z, held])), 0, 2)


def _motion(interval: Interval) -> Float[Array, "samples 3*coordinates"]:
    return jnp.concatenate(
        [*interval.samples.y.phase, interval.samples.control], axis=1
    )


def _expansion(at: Callable[..., Interval], rows: tuple) -> Expansion:
    """Expand the inputs about each sample, weighted as the Lagrangian weighs them."""

    def first_order(row: Row, z: Array, multipliers: Array) -> tuple:
        def lagrangian(u: Array) -> Array:
            cost, _, limits = interval.values(u)
            return cost + limits @ multipliers

        u = (interval := at(row, z)).inputs()
        return interval.samples.t, _motion(interval), u, jax.grad(lagrangian)(u)

    layout, z, _, multipliers = rows
    t, x, u, weights = jax.vmap(first_order)(layout, z, multipliers)
    one = at(*jax.tree.map(lambda x: x[0], (layout, z)))
    sizes = one.task.motion(one.common.units.state)[0].ravel()
    own = lambda row, z, *points: slopes(at(row, z).plant, sizes, one.backend, *points)
    if one.task.request.kinks:  # Each interval has a plant of its own.
        return Expansion(x, u, *jax.vmap(own)(layout, z, t, x, weights))
    flat = (lax.collapse(x, 0, 2) for x in (t, x, weights))
    found = slopes(one.plant, sizes, one.backend, *flat)
    return Expansion(x, u, *(x.reshape(*t.shape, *x.shape[1:]) for x in found))


def derivatives(
    task: Task, common: Common, rows: tuple, *, substeps: int, backend: Backend
) -> Derivatives:
    """Differentiate the intervals. `rows` has their layouts, variables and multipliers."""
    layout, z, y, multipliers = rows
    at = functools.partial(
        Interval, task, common, stepping=(substeps, "rk4"), backend=backend
    )
    expansion = _expansion(at, rows) if task.dynamics.is_expanded else None

    def first_order(
        row: Row, z: Array, y: Array, multipliers: Array, own: Expansion | None
    ):
        def values(z: Array) -> tuple[Values, Array | None]:
            if own is None:
                return at(row, z).values(), None
            x = _motion(interval := at(row, z))
            return interval.values(own.linear(x)), x

        found, pull_back, x = jax.vjp(values, z, has_aux=True)
        return pull_back(Values(jnp.ones(()), y, multipliers))[0], found, x

    def along(direction: Array) -> tuple:
        everywhere = lambda z: jax.vmap(first_order)(
            layout, z, y, multipliers, expansion
        )
        found, rates = jax.jvp(
            everywhere, (z,), (jnp.broadcast_to(direction, z.shape),)
        )
        return found[0], rates

    # Directions go outermost, so that the intervals stay on the contiguous axis.
    gradient, (hessian, rates, x) = jax.vmap(along, out_axes=(None, -1))(
        jnp.eye(z.shape[1])
    )
    if expansion is not None:
        hessian += jnp.einsum("spiw,spix->swx", x, expansion.hessian @ x)
    forces = None
    if task.per_force is not None:
        forces = jax.vmap(functools.partial(_force_slopes, at))(layout, z)
    return Derivatives._make([gradient, hessian, *rates, forces])
