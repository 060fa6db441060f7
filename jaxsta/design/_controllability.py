"""This module tells which small motions the inputs can reach."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import using
from .._report import numbers
from ..compiler._cache import quick_jit
from ..mechanics._actuation import input_jacobian, is_affine
from ..mechanics._equations import Input, Time, inertia
from ..mechanics._plant import linearised
from ..mechanics._rates import rough_rate
from ..mechanics._scales import natural_length
from ..mechanics._transfer import (
    Transfer,
    bounds,
    channel_label,
    end_states,
    holding_inputs,
)

# A coupling below this power of the precision is rounding: 2e-11, or 1e-5 in float32.
_NO_COUPLING = 0.7
# Typed ends may differ by this fraction of the travel in a mode that is meant to stay.
_TYPED = 1e-5
# The dynamics are sampled this far off the straight path, in its natural lengths.
_SCATTER = np.array([1e-6, 1e-3, 0.1, 0.3, 0.3, 1.0])

Slopes = tuple[Float[Array, "*rows states states"], Float[Array, "*rows states inputs"]]


@quick_jit
def _samples(transfer: Transfer) -> tuple[Slopes, Array]:
    """Linearise at the two ends and then at scattered states, with the coordinates' weights."""
    system = transfer.system._without("lag")
    ends = end_states(transfer)
    holding = holding_inputs(transfer)[0]
    weights, start = jnp.sqrt(inertia(system, transfer.start)), jnp.zeros(())
    at = jax.vmap(lambda x, u: linearised(system, start, x, u))
    rate = rough_rate(linearised(system, start, ends[0], holding[0])[0], weights)
    size = jnp.outer(
        jnp.array([1.0, jnp.where(rate > 0, rate, 1.0)]), natural_length(transfer)
    )
    width = jnp.diff(jnp.stack(bounds(transfer, "input")), axis=0)[0]
    usual = jnp.abs(holding).max(axis=0)
    width = jnp.where(jnp.isfinite(width), width, jnp.where(usual > 0, usual, 1.0))
    generator = np.random.default_rng(0)

    def scattered(ends: Array, size: Array) -> Array:
        fractions = generator.uniform(size=len(_SCATTER))
        noise = generator.normal(size=(*size.shape, len(_SCATTER))) * _SCATTER
        between = jnp.tensordot(np.stack([1 - fractions, fractions], axis=1), ends, 1)
        return jnp.concatenate(
            [ends, between + np.moveaxis(noise, -1, 0) * size[None]]
        ).astype(ends.dtype)

    return at(scattered(ends, size), scattered(holding, width)), weights


def _span(vectors: np.ndarray) -> np.ndarray:
    left, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    return left[:, sizes > np.finfo(vectors.dtype).eps ** _NO_COUPLING]


def _unit_columns(x: np.ndarray) -> np.ndarray:
    largest = np.abs(x).max(axis=-2, keepdims=True)
    return x / np.where(largest > 0, largest, 1)


@quick_jit
def _pushes(transfer: Transfer) -> Float[Array, "2 coordinates inputs"]:
    system, ends = transfer.system, end_states(transfer)[:, 0]
    u = jnp.zeros((2, transfer.num_inputs))
    u = (
        u
        if is_affine(system, transfer.num_coordinates)
        else holding_inputs(transfer)[0]
    )
    push = lambda q, u: (
        input_jacobian(system, q, u) / jnp.sqrt(inertia(system, q))[:, None]
    )
    return jax.vmap(push)(ends, u)


def inputs_rank(transfer: Transfer) -> int:
    """Return the fewest directions in which the inputs can push at once, at an end."""
    known = [x for x in np.asarray(_pushes(transfer)) if np.isfinite(x).all()]
    return min(
        (_span(_unit_columns(x)).shape[1] for x in known), default=transfer.num_inputs
    )


class Controllability:
    """This holds the dynamics at some states, in units in which they are about 1."""

    def __init__(self, slopes: Slopes, inertia_roots: Array):
        a, b, weights = map(np.asarray, (*slopes, inertia_roots))
        finite = np.isfinite(a).all(axis=(1, 2)) & np.isfinite(b).all(axis=(1, 2))
        a, b = a[finite], b[finite]
        self.rate = (finite.any() and rough_rate(a[:2], weights)) or 1.0
        self.weights = np.append(weights, weights / self.rate) / weights.max()
        self.a = a * (self.weights[:, None] / self.weights[None]) / self.rate
        self.b = _unit_columns(b * self.weights[:, None])

    def uncontrollable_subspace(self) -> np.ndarray:
        """Return an orthonormal basis of the complement of the controllable subspace."""
        size = len(self.weights)
        reached = _span(np.hstack([np.zeros((size, 1), self.b.dtype), *self.b]))
        for _ in range(size):
            moved = (a @ reached / np.abs(a).max() for a in self.a)
            reached = _span(np.hstack([reached, *moved]))
        return _span(np.eye(size, dtype=self.b.dtype) - reached @ reached.T)

    def described(self, transfer: Transfer, mode: np.ndarray) -> str:
        q, v = mode.reshape(2, -1) / self.weights[None, : transfer.num_coordinates]
        shape = q if np.abs(q).max() > _TYPED * np.abs(v).max() else v
        shape = (shape / shape[np.abs(shape).argmax()]).real.round(4) + 0.0
        labels = ", ".join(
            channel_label(transfer, "position", i) for i in range(len(q))
        )
        return f"the mode in which ({labels}) change as {numbers(shape, 3)}"


def prepare_controllability(transfer: Transfer) -> None:
    _samples(transfer, prepare=True)


def controllability_of(transfer: Transfer, everywhere: bool = True) -> Controllability:
    """Sample the dynamics all over the move, or only at its two ends."""
    slopes, weights = jax.tree.map(np.asarray, _samples(transfer))
    return Controllability(
        slopes if everywhere else (slopes[0][:2], slopes[1][:2]), weights
    )


def unreachable_mode(transfer: Transfer, everywhere: bool) -> str | None:
    """Describe a mode that the move must change and no input can, in words.

    If that is so `everywhere`, there is no move. If it is so only for small motions about
    the ends, there may be one.
    """
    with using(np):
        first, last = end_states(transfer)
    system = transfer.system
    # A free mode may then drift to the target by itself, or be moved by what is not sampled.
    if first[1].any() or system._has("schedule") or system._names("actuation", "rate"):
        return None
    modes = controllability_of(transfer, everywhere)
    travel = (last - first).ravel() * modes.weights
    free = modes.uncontrollable_subspace()
    lacking = free @ (travel @ free)
    if not len(modes.a) or np.abs(lacking).max() <= _TYPED * np.abs(travel).max():
        return None
    return (
        f"The `target` is unreachable{'' if everywhere else ' by small motions'}: it differs "
        f"from the `start` in {modes.described(transfer, lacking)}, and no input can reach "
        "that mode. Drive it, couple it to a coordinate that is driven, or choose a target "
        "that leaves it alone."
    )


@quick_jit
def _at_the_target(transfer: Transfer, t: Time, u: Input) -> tuple[Slopes, Array]:
    a, b = linearised(
        transfer.system._without("lag"), t, end_states(transfer)[1], u.ravel()
    )
    return (a[None], b[None]), jnp.sqrt(inertia(transfer.system, transfer.target))


def unstable_mode(
    transfer: Transfer, t: Time, holding: Input, weight: np.ndarray
) -> str | None:
    """Describe a small motion about the target that is out of reach and must not stay, in words.

    One that neither grows nor decays, as a conserved momentum, may stay in states of no `weight`.
    """
    modes = Controllability(*_at_the_target(transfer, t, holding))
    if not (len(modes.a) and (free := modes.uncontrollable_subspace()).size):
        return None
    poles, shapes = np.linalg.eig(free.T @ modes.a[0] @ free)
    rounding = np.finfo(free.dtype).eps ** _NO_COUPLING
    lasting = free @ shapes[:, np.real(poles) >= -rounding]
    weighed = _span(_unit_columns(weight / modes.weights[:, None]))
    lasting = (
        _span(np.hstack([np.real(lasting), np.imag(lasting)]))
        if lasting.size
        else lasting
    )
    hidden = lasting - weighed @ (weighed.T @ lasting)
    # A double pole at 0, as of a free mass, splits by the root of the rounding.
    may_stay = np.real(poles).max() < rounding**0.5
    if not lasting.size or may_stay and _span(hidden).shape[1] == lasting.shape[1]:
        return None
    return modes.described(transfer, free @ shapes[:, np.real(poles).argmax()])
