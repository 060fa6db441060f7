"""This module provides the base of the public classes."""

import types
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax


class AbstractValue(eqx.Module):
    """This is a module whose public methods can be given to `jit`.

    Equinox's bound methods hash by their arrays, which cannot be hashed. A `Partial`
    hashes by identity, and is a pytree just as they are.
    """

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            is_method = type(found) is types.MethodType and found.__self__ is self
            if not is_method or name.startswith("_"):
                return found
            method: Any = jax.tree_util.Partial(found.__func__, self)
            method.__name__, method.__doc__ = name, found.__doc__
            method.__func__, method.__self__ = found.__func__, self
            return method
