"""This module provides the parameters that a move is to be insensitive to."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..mechanics._dependence import drive_reads
from ..mechanics._equations import acceleration
from ..mechanics._scales import Scales
from ..mechanics._system import System
from ..mechanics.model._params import find_parameters, parameter_name

# An acceleration of this many lengths over the squared duration upsets a move by its size.
_UPSETTING = 8.0


def as_parameters(names: Any, system: System) -> tuple[str, ...]:
    """Turn what the user gave as `insensitive_to` into names as `parameter_name` has them."""
    names = (names,) if isinstance(names, str) else names
    names = tuple(names) if isinstance(names, Iterable) else (names,)
    if not all(isinstance(x, str) for x in names):
        raise TypeError(
            f"`insensitive_to` must hold names of parameters, such as ('k',), but got "
            f"{names!r:.80}."
        )
    found = find_parameters("insensitive_to", names, system.params)
    for name in found:
        if drive_reads(system, name=name):
            raise ValueError(
                f"`insensitive_to` names `{name}`, which the drive's `lag` reads, and the design "
                "follows the derivatives of the motion alone. Leave it out, or use "
                "sta.robust_shortcut."
            )
    return found


def count_numbers(params: PyTree, names: tuple[str, ...]) -> int:
    leaves = jax.tree.leaves_with_path(params)
    return sum(x.size for path, x in leaves if parameter_name(path) in names)


def directions(params: PyTree, names: tuple[str, ...]) -> PyTree:
    """Return a unit change of each of those numbers, on a leading axis."""
    firsts, count = {}, 0
    for path, x in jax.tree.leaves_with_path(params):
        if parameter_name(path) in names:
            firsts[path], count = count, count + x.size

    def unit(path: tuple, x: Array) -> Array:
        rows = jnp.eye(count, x.size, -firsts.get(path, count))
        return rows.reshape(count, *x.shape)

    return jax.tree.map_with_path(unit, params)


def parameter_units(
    system: System, names: tuple[str, ...], scales: Scales, *motion: Array
) -> Float[Array, " directions"]:
    """Give the change of each that would upset a move through rows of (q, v, u) by its own size."""
    if not names:
        return jnp.zeros(0)

    def effect(change: Any, q: Array, v: Array, u: Array) -> Array:
        varied = lambda params: acceleration(system._with_params(params), q, v, u)
        slope = jax.jvp(varied, (system.params,), (change,))[1]
        return jnp.abs(slope) * scales.time**2 / scales.length

    # Also off the given path, on which a free coordinate may never swing.
    q, v, u = motion
    fractions = (np.arange(len(q)) + 0.5) / len(q)
    offsets = 0.1 * np.sin(7 * np.outer(fractions, 1 + np.arange(q.shape[1])))
    along = jax.vmap(jax.vmap(effect, (None, 0, 0, 0)), (0, None, None, None))
    found = along(
        directions(system.params, names), q + offsets * scales.length[None], v, u
    )
    largest = jnp.nan_to_num(found, posinf=0).max(axis=(1, 2))
    return jnp.where(largest > 0, _UPSETTING / largest, 1.0)


def may_be_sensitive(names: tuple[str, ...]) -> str:
    """Word the likely causes, for the message of a design that failed."""
    return (
        f"It may be that no input makes the final state insensitive to {', '.join(names)}: "
        "take that out of `insensitive_to` to see whether the target itself is "
        "unreachable. Weak damping can also leave a small derivative that no reasonable "
        "move removes: design with it set to 0."
    )
