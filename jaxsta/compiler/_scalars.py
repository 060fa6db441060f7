"""This module provides small arrays as separate scalars, which `vmap` turns into vectors of
members.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

# Larger arrays are tables, which should stay whole.
SMALL = 64


class Scalars(eqx.Module):
    """This is a small array kept as separate scalars, to be carried through a loop."""

    parts: tuple[Array, ...]
    shape: tuple[int, ...] = eqx.field(static=True)


def _is_scalars(x: Any) -> bool:
    return isinstance(x, Scalars)


def split(tree: PyTree, max_size: int = SMALL) -> PyTree:
    """Replace each small array in `tree` by its `Scalars`."""

    def one(x: Any) -> Any:
        if _is_scalars(x) or jnp.ndim(x) == 0 or not 0 < jnp.size(x) <= max_size:
            return x
        return Scalars(tuple(jnp.unstack(jnp.ravel(x))), jnp.shape(x))

    return jax.tree.map(one, tree, is_leaf=_is_scalars)


def join(tree: PyTree) -> PyTree:
    """Undo `split`."""
    one = lambda x: jnp.stack(x.parts).reshape(x.shape) if _is_scalars(x) else x
    return jax.tree.map(one, tree, is_leaf=_is_scalars)
