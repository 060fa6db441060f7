"""This module provides a protocol's free parameters as one vector of unconstrained numbers."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._arguments import float_type, has_tracer, on_device
from ..._arrays import xp
from ...mechanics.model._params import dotted_name
from ...protocols._base import AbstractProtocol, tunable


class Space(NamedTuple):
    """This holds each entry of the free fields, flattened, with how it may vary."""

    value: Float[Array, " parameters"]
    low: Float[Array, " parameters"]
    high: Float[Array, " parameters"]
    scale: Float[Array, " parameters"]
    fixed: Bool[Array, " parameters"]

    def _sides(self) -> tuple[Array, ...]:
        below, above = xp.isfinite(self.low), xp.isfinite(self.high)
        low, high = xp.where(below, self.low, 0.0), xp.where(above, self.high, 1.0)
        return below, above, low, high

    def constrain(self, x: Array) -> Array:
        """Map x to the parameters. Steps in x change a one-sided or large value by a ratio,
        whatever its units.
        """
        below, above, low, high = self._sides()
        grown, sigmoid = self.scale * xp.exp(x), xp.exp(-xp.logaddexp(0, -x))
        between = low + (high - low) * sigmoid
        cases = [self.fixed, below & above, below, above]
        return xp.select(
            cases,
            [self.value, between, low + grown, high - grown],
            self.scale * xp.sinh(x),
        )

    def origin(self) -> Array:
        """Return the x of the present values; one on its bound moves just inside."""
        below, above, low, high = self._sides()
        fraction = xp.clip((self.value - low) / (high - low), 1e-3, 1 - 1e-3)
        room = xp.where(below, self.value - low, high - self.value) / self.scale
        cases = [
            xp.log(fraction / (1 - fraction)),
            xp.log(xp.where(room > 0, room, 1e-3)),
        ]
        return xp.select(
            [below & above, below | above], cases, xp.arcsinh(self.value / self.scale)
        )


# Each free field's name, and which of its leaves are free. Compiled code could not tell.
Fields: TypeAlias = tuple[tuple[str, tuple[bool, ...]], ...]


def free_fields(protocol: AbstractProtocol) -> Fields:
    names = tuple(protocol.free_parameters())
    if not names:
        raise ValueError(
            f"`protocol`, a {type(protocol).__name__}, has no free parameters. Wrap it in "
            "sta.SingleShot, sta.PID or sta.LQR, or optimise its shape with sta.robust_shortcut."
        )
    return tuple(
        (x, tuple(jax.tree.leaves(tunable(getattr(protocol, x))))) for x in names
    )


def _entries(field: PyTree) -> list:
    return jax.tree.leaves(eqx.filter(field, tunable(field)))


def _flat(field: PyTree, given: Any, lib: Any = np) -> Any:
    """Spread a setting over a field's free entries. It is like the field, or one for every leaf."""
    entries, own = _entries(field), [given] * len(_entries(field))
    if not jax.tree_util.all_leaves([field]) and jax.tree.structure(
        given
    ) == jax.tree.structure(field):
        own = list(
            itertools.compress(jax.tree.leaves(given), jax.tree.leaves(tunable(field)))
        )
    spread = (
        lib.broadcast_to(lib.asarray(x), np.shape(y)).ravel()
        for x, y in zip(own, entries)
    )
    return lib.concatenate(list(spread))


def fixed_masks(protocol: AbstractProtocol, fixed: Any) -> dict[str, PyTree]:
    """Tell which entries of each field to hold, from names, row labels or masks."""
    free = protocol.free_parameters()
    none = lambda x: np.zeros(np.shape(x), bool)
    masks = {name: jax.tree.map(none, getattr(protocol, name)) for name in free}
    places = {}
    for name, how in free.items():
        for path, mask in jax.tree.leaves_with_path({name: masks[name]}):
            for depth in range(len(path)):
                places.setdefault(dotted_name(path[: depth + 1]), []).append(mask)
        places |= {x: [masks[name][row, ...]] for row, x in enumerate(how.labels)}
    if not isinstance(fixed, Mapping):
        fixed = dict.fromkeys([fixed] if isinstance(fixed, str) else fixed, True)
    for label, mask in fixed.items():
        if label not in places:
            raise ValueError(
                f"`fixed` names {label!r}; choose from {', '.join(places)}."
            )
        for place in places[label]:
            if np.asarray(mask).dtype != bool or np.shape(mask) not in (
                (),
                place.shape,
            ):
                raise ValueError(
                    f"`fixed[{label!r}]` must be True, or booleans of shape {place.shape}, but "
                    f"got {mask!r}."
                )
            place |= mask
    if all(_flat(getattr(protocol, name), x).all() for name, x in masks.items()):
        raise ValueError("`fixed` holds every parameter, which leaves nothing to tune.")
    return masks


def space_of(protocol: AbstractProtocol, masks: dict[str, PyTree]) -> tuple[Space, Any]:
    """Return the space, and which entries are 0 and have no scale yet; None if none can be."""
    free = protocol.free_parameters()
    lib: Any = jnp if has_tracer((protocol, [x[:3] for x in free.values()])) else np
    columns = []
    for name, how in free.items():
        field = getattr(protocol, name)
        parts = field, how.low, how.high, 0.0 if how.scale is None else how.scale
        parts = [_flat(field, x, lib).astype(float_type()) for x in parts]
        columns.append([*parts, _flat(field, masks[name])])
    value, low, high, scale, fixed = map(lib.concatenate, zip(*columns))
    # A value is its own best guide to its size, unless the protocol knows better.
    scale = lib.where(scale != 0, scale, lib.abs(value))
    unknown = (scale == 0) & ~fixed & ~(lib.isfinite(low) & lib.isfinite(high))
    space = Space(
        value, low, high, lib.where(scale != 0, scale, 1.0).astype(value.dtype), fixed
    )
    is_open = lambda x: not has_tracer(x) and np.isinf(x).any()
    is_bare = lambda x: x.scale is None and any(map(is_open, jax.tree.leaves(x[:2])))
    may_lack = any(map(is_bare, free.values())) if lib is jnp else unknown.any()
    return space, unknown if may_lack else None


def with_values(
    protocol: AbstractProtocol, fields: Fields, flat: Any
) -> AbstractProtocol:
    def next_entry(x: Any, is_free: bool) -> Any:
        nonlocal flat
        if not is_free:
            return x
        own, flat = flat[: np.size(x)], flat[np.size(x) :]
        own = own.reshape(np.shape(x))
        return own if has_tracer(own) else on_device(own)

    values = {}
    for name, are_free in fields:
        leaves, structure = jax.tree.flatten(getattr(protocol, name))
        values[name] = structure.unflatten(map(next_entry, leaves, are_free))
    return protocol.with_parameters(values)
