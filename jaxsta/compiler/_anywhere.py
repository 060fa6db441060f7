"""This module provides a flag that all members share, so that a branch on it stays a real one under
`vmap`.
"""

import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool

_anywhere = Primitive("jaxsta_anywhere")


def anywhere(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Tell whether any entry is set, for any member of any `vmap` around the call."""
    return _anywhere.bind(flag)


def _any(flag: Array) -> Array:
    return jnp.max(flag.astype(jnp.int32), initial=0) > 0


_anywhere.def_impl(_any)
_anywhere.def_abstract_eval(lambda flag: ShapedArray((), np.bool_))
batching.primitive_batchers[_anywhere] = lambda flags, axes: (anywhere(*flags), None)
mlir.register_lowering(_anywhere, mlir.lower_fun(_any, multiple_results=False))
