"""This module provides what the public classes have in common."""

import copy
import dataclasses
import inspect
import types
from typing import TYPE_CHECKING, Any, TypeVar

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


class _ConstructorFields:
    """This shows `dataclasses.replace` a constructor's arguments, where they are not the fields.

    It is the one reader that asks an instance, and cares whether a field is an argument.
    """

    def __init__(self, cls: Any):
        self._declared = cls.__dataclass_fields__
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        others = [
            (x, dataclasses.InitVar, None) for x in names if x not in self._declared
        ]
        self._of_instances = {x: copy.copy(y) for x, y in self._declared.items()}
        for name, field in self._of_instances.items():
            field.init = name in names
        arguments: Any = dataclasses.make_dataclass("Arguments", others)
        self._of_instances |= arguments.__dataclass_fields__

    def __get__(self, instance: Any, owner: type) -> dict:
        return self._declared if instance is None else self._of_instances


_Class = TypeVar("_Class", bound=type)


def replaceable(cls: _Class) -> _Class:
    """Make `dataclasses.replace` call the constructor, each of whose arguments is an attribute."""
    type.__setattr__(cls, "__dataclass_fields__", _ConstructorFields(cls))
    return cls


def check_arguments(cls: type, arguments: dict[str, Any]) -> None:
    """Refuse what `replace` is given, unless the constructor takes it."""
    names = [x for x in inspect.signature(cls.__init__).parameters if x[0] != "_"][1:]
    for name in arguments.keys() - set(names):
        raise TypeError(
            f"`replace` got `{name}`, which is no argument of {cls.__name__}. They are: "
            f"{', '.join(names)}."
            + f" For a parameter, use params={{{name!r}: ...}}."
            * ("params" in names)
        )
