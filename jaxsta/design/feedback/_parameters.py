"""This module provides a protocol's free parameters as one vector of unconstrained numbers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arguments import float_type, has_tracer
from ...compiler._cache import quick_jit
from ...protocols._base import AbstractProtocol, Free


class Space(NamedTuple):
    """This holds each entry of the free fields, flattened, with how it may vary."""

    value: Float[Array, " parameters"]
    low: Float[Array, " parameters"]
    high: Float[Array, " parameters"]
    scale: Float[Array, " parameters"]
    fixed: Bool[Array, " parameters"]

    def _sides(self) -> tuple[Array, ...]:
        below, above = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(below, self.low, 0.0), jnp.where(above, self.high, 1.0)
        return below, above, low, high

    def constrain(self, x: Array) -> Array:
        """Map x to the parameters. Steps in x change a one-sided or large value by a ratio,
        whatever its units.
        """
        below, above, low, high = self._sides()
        grown, between = self.scale * jnp.exp(x), low + (high - low) * jax.nn.sigmoid(x)
        cases = [self.fixed, below & above, below, above]
        return jnp.select(
            cases,
            [self.value, between, low + grown, high - grown],
            self.scale * jnp.sinh(x),
        )

    def origin(self) -> Array:
        """Return the x of the present values; one on its bound moves just inside."""
        below, above, low, high = self._sides()
        fraction = jnp.clip((self.value - low) / (high - low), 1e-3, 1 - 1e-3)
        room = jnp.where(below, self.value - low, high - self.value) / self.scale
        cases = [
            jnp.log(fraction / (1 - fraction)),
            jnp.log(jnp.where(room > 0, room, 1e-3)),
        ]
        return jnp.select(
            [below & above, below | above], cases, jnp.arcsinh(self.value / self.scale)
        )


def free_fields(protocol: AbstractProtocol) -> tuple[str, ...]:
    names = tuple(protocol.free_parameters())
    if not names:
        raise ValueError(
            f"`protocol`, a {type(protocol).__name__}, has no free parameters. Wrap it in "
            "sta.SingleShot, sta.PID or sta.LQR, or optimise its shape with sta.robust_shortcut."
        )
    return names


def fixed_masks(protocol: AbstractProtocol, fixed: Any) -> dict[str, np.ndarray]:
    """Tell which entries of each field to hold, from names, row labels or masks."""
    free = protocol.free_parameters()
    masks = {name: np.zeros(np.shape(getattr(protocol, name)), bool) for name in free}
    places = {name: (name, ...) for name in free}
    for name, how in free.items():
        places |= {label: (name, row) for row, label in enumerate(how.labels)}
    if not isinstance(fixed, Mapping):
        fixed = dict.fromkeys([fixed] if isinstance(fixed, str) else fixed, True)
    for label, mask in fixed.items():
        if label not in places:
            raise ValueError(
                f"`fixed` names {label!r}; choose from {', '.join(places)}."
            )
        name, index = places[label]
        if np.asarray(mask).dtype != bool or np.shape(mask) not in (
            (),
            masks[name][index].shape,
        ):
            raise ValueError(
                f"`fixed[{label!r}]` must be True, or booleans of shape "
                f"{masks[name][index].shape}, but got {mask!r}."
            )
        masks[name][index] |= mask
    if all(mask.all() for mask in masks.values()):
        raise ValueError("`fixed` holds every parameter, which leaves nothing to tune.")
    return masks


def space_of(protocol: AbstractProtocol, masks: dict[str, np.ndarray]) -> Space:
    free = protocol.free_parameters().items()
    as_array = lambda x: x if x is None or has_tracer(x) else np.asarray(x)
    as_arrays = lambda how: Free._make([*map(as_array, how[:3]), ()])
    return _space(
        [(getattr(protocol, name), as_arrays(how), masks[name]) for name, how in free]
    )


@quick_jit
def _space(fields: list[tuple]) -> Space:
    def flat(value: Any, how: Free, mask: Array) -> tuple:
        value = jnp.asarray(value, float_type())
        # A value is its own best guide to its size, unless the protocol knows better.
        own_size = jnp.where(value != 0, jnp.abs(value), 1.0)
        scale = own_size if how.scale is None else how.scale
        parts = (
            jnp.full(value.shape, x, value.dtype)
            for x in (value, how.low, how.high, scale)
        )
        return *(x.ravel() for x in parts), mask.ravel()

    return Space(*map(jnp.concatenate, zip(*(flat(*field) for field in fields))))


def with_values(
    protocol: AbstractProtocol, names: tuple[str, ...], flat: Any
) -> AbstractProtocol:
    values = {}
    for name in names:
        shape = np.shape(getattr(protocol, name))
        size = int(np.prod(shape))
        values[name], flat = jnp.asarray(flat[:size].reshape(shape)), flat[size:]
    return protocol.with_parameters(values)
