"""This module provides Adam from several starts, for losses that span orders of magnitude."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arguments import float_type
from .._arrays import choose, xp
from .._progress import counting
from ..compiler._cache import compiled, quick_jit
from ._driver import driven

# Each start is the best of this many random draws.
_DRAWS = 16

# Steps are normalised, as the loss falls by orders of magnitude and its gradient spikes.
_ADAM = optax.chain(
    optax.clip_by_global_norm(1.0), optax.scale_by_adam(b1=0.9, b2=0.95)
)


class Descent(NamedTuple):
    points: Float[Array, "starts parameters"]
    optimiser: Any
    best_points: Float[Array, "starts parameters"]
    best_losses: Float[Array, " starts"]
    # Whether a start has ever had a gradient to follow.
    has_moved: Bool[Array, " starts"]


def learning_rates(first: float, iterations: int) -> np.ndarray:
    """Return rates that are level at first, and a hundredth as large at the end."""
    decay = np.geomspace(1, 0.01, iterations) ** np.linspace(0, 1, iterations)
    return (first * decay).astype(float_type())


@driven()
def _draw(present: Array, noise: Array) -> Array:
    """Draw half of the points about the present values, and half about the typical ones."""
    number = xp.arange(len(noise))[:, None]
    return (present[None] * (number % 2 == 0) + noise * (number > 0)).astype(
        noise.dtype
    )


@compiled("starts", favour="compile")
def _begin(points: Array, losses: Array, *, starts: int) -> Descent:
    ranking = jnp.nan_to_num(losses, nan=jnp.inf).at[0].set(-jnp.inf)
    points = points[jnp.argsort(ranking)[:starts]]
    unseen = jnp.full(starts, jnp.inf, points.dtype)
    return Descent(points, jax.vmap(_ADAM.init)(points), points, unseen, unseen < 0)


@quick_jit
def _step(state: Descent, losses: Array, gradients: Array, rate: Array) -> Descent:
    def one(state: Descent, loss: Array, gradient: Array) -> Descent:
        best = choose(loss < state.best_losses, (state.points, loss), state[2:4])
        sound = jnp.isfinite(loss) & jnp.all(jnp.isfinite(gradient))
        relative = gradient / jnp.maximum(jnp.abs(loss), jnp.finfo(loss.dtype).tiny)
        step, optimiser = _ADAM.update(jnp.where(sound, relative, 0.0), state.optimiser)
        # A start that has diverged goes back most of the way to its best point.
        retreat = best[0] + 0.3 * (state.points - best[0])
        points = jnp.where(sound, state.points - rate * jnp.asarray(step), retreat)
        return Descent(
            points,
            optimiser,
            best[0],
            best[1],
            state.has_moved | sound & gradient.any(),
        )

    return jax.vmap(one)(state, losses, gradients)


def descend(
    evaluate: Callable,
    present: Float[Array, " parameters"],
    starts: int,
    rates: np.ndarray,
    *,
    traced: bool,
) -> tuple[Descent, Any]:
    """Return the last state, and the losses as (iterations, starts).

    `evaluate` gives the loss and its gradient at one point for each start. Starts are
    drawn about the `present` point, and about 0, which stands for typical values.
    """
    noise = np.random.default_rng(0).normal(0, 1.5, (_DRAWS * starts, len(present)))
    draws = _draw(present, noise.astype(float_type()))

    def iterate(state: Descent, rate: Any) -> tuple[Descent, Array]:
        losses, gradients = evaluate(state.points)
        return _step(state, losses, gradients, rate), losses

    if traced:
        losses = lax.map(evaluate, draws.reshape(_DRAWS, starts, -1))[0].ravel()
        return lax.scan(iterate, _begin(draws, losses, starts=starts), rates)
    batches = np.split(np.asarray(draws), _DRAWS)
    losses = np.concatenate([evaluate(batch)[0] for batch in batches])
    state, history = _begin(draws, losses, starts=starts), []
    with counting(len(rates), "step") as bar:
        for rate in rates:
            state, losses = iterate(state, rate)
            history.append(np.asarray(losses))
            bar.update()
    return state, np.stack(history)
