"""This module provides a flag that all members share, so that a branch on it stays a real one under
`vmap`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool, PyTree

_anywhere = Primitive("jaxsta_anywhere")


def anywhere(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Tell whether any entry is set, for any member of any `vmap` around the call."""
    return _anywhere.bind(flag)


def until_done(
    turn: Callable, first: PyTree, is_done: Callable, most: Any, block: int
) -> PyTree:
    """Take turns until all members are done, or the `most` are taken.

    A GPU waits for the host whenever that is asked, which is once in a `block` of turns.
    """
    turns = lambda x: lax.fori_loop(0, block, lambda _, x: turn(x), x)
    step = turn if block == 1 else turns
    going = lambda x: (x[0] < most) & anywhere(~is_done(x[1]))
    return lax.while_loop(going, lambda x: (x[0] + block, step(x[1])), (0, first))[1]


def _any(flag: Array) -> Array:
    return jnp.max(flag.astype(jnp.int32), initial=0) > 0


_anywhere.def_impl(_any)
_anywhere.def_abstract_eval(lambda flag: ShapedArray((), np.bool_))
batching.primitive_batchers[_anywhere] = lambda flags, axes: (anywhere(*flags), None)
mlir.register_lowering(_anywhere, mlir.lower_fun(_any, multiple_results=False))
