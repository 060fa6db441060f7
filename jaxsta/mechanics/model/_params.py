"""This module provides a system's parameters, as people write them."""

import dataclasses
import enum
import functools
import inspect
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..._arguments import as_floats


def _is_typed_array(x: Any) -> bool:
    """Tell whether `x` is a list or tuple of numbers, perhaps nested."""
    number = lambda x: isinstance(x, int | float) or (eqx.is_array(x) and x.ndim == 0)
    plain = lambda x: number(x) or _is_typed_array(x)
    return type(x) in (list, tuple) and len(x) > 0 and all(map(plain, x))


def is_one_parameter(x: Any, params: PyTree) -> bool:
    """Tell whether part of `params` is an array as people type one. An outermost tuple is not."""
    return _is_typed_array(x) and not (x is params and type(x) is tuple)


def _flatten(x: Any) -> tuple[list, tuple]:
    """Flatten a dataclass. Names, flags and functions are static, so that code can
    branch on them.
    """
    values = {field.name: getattr(x, field.name) for field in dataclasses.fields(x)}
    is_static = lambda x: isinstance(x, str | bool | enum.Enum) or inspect.isroutine(x)
    static = {name: value for name, value in values.items() if is_static(value)}
    names = tuple(name for name in values if name not in static)
    children = [(jax.tree_util.GetAttrKey(name), values[name]) for name in names]
    return children, (names, tuple(static.items()))


def _unflatten(cls: type, layout: tuple, children: Any) -> Any:
    # Not through `__init__`, whose checks would meet traced values.
    result = object.__new__(cls)
    for name, value in (*zip(layout[0], children), *layout[1]):
        object.__setattr__(result, name, value)
    return result


def register_dataclasses(params: PyTree) -> None:
    """Make pytrees of the dataclasses in `params` that are not yet."""
    is_plain = lambda x: dataclasses.is_dataclass(x) and not isinstance(x, type)
    while classes := {type(x) for x in jax.tree.leaves(params) if is_plain(x)}:
        for cls in classes:
            unflatten = functools.partial(_unflatten, cls)
            jax.tree_util.register_pytree_with_keys(cls, _flatten, unflatten)


def parameter_name(path: tuple) -> str:
    return f"params{jax.tree_util.keystr(path)}"


def named_parameters(params: PyTree) -> dict[str, Any]:
    return {parameter_name(path): x for path, x in jax.tree.leaves_with_path(params)}


def dotted_name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _short_names(path: tuple) -> list[str]:
    """Return what a parameter, and each container that it is in, may be called."""
    prefixes = [path[: i + 1] for i in range(len(path))]
    return ["params", *map(parameter_name, prefixes), *map(dotted_name, prefixes)]


def find_parameters(
    argument: str, names: tuple[str, ...], params: PyTree
) -> tuple[str, ...]:
    """Turn the names that a user gave into those of `parameter_name`."""
    paths = [path for path, _ in jax.tree.leaves_with_path(params)]
    known = {parameter_name(path): _short_names(path) for path in paths}
    for name in names:
        if not any(name in x for x in known.values()):
            listed = ", ".join(repr(x[-1]) for x in known.values()) or "none"
            raise ValueError(
                f"`{argument}` names {name!r}, which is not in the system's `params`. "
                f"They are: {listed}. Correct the name, or put that number in `params`."
            )
    return tuple(name for name, x in known.items() if set(x) & set(names))


def with_parameter(params: PyTree, name: str, value: Any) -> PyTree:
    pick = lambda path, x: value if parameter_name(path) == name else x
    return jax.tree.map_with_path(pick, params)


def as_params(params: PyTree) -> PyTree:
    register_dataclasses(params)
    convert = lambda path, x: as_floats(parameter_name(path), x)
    is_leaf = lambda x: is_one_parameter(x, params)
    return jax.tree.map_with_path(convert, params, is_leaf=is_leaf)


def updated(
    params: PyTree, changes: dict, argument: str, may_add: bool = False
) -> PyTree:
    """Return `params` with the entries that a dict names changed, at any depth."""
    fields = params if isinstance(params, dict) else _fields_of(params)
    if may_add and not fields:
        return changes
    for name in changes.keys() - fields.keys():
        if not (may_add and isinstance(params, dict)):
            raise ValueError(
                f"`{argument}` names {name!r}, which is not in the system's `params`. They "
                f"are: {', '.join(map(repr, fields)) or 'none'}. Correct the name, or give "
                "that parameter along with the function that reads it."
            )
    new = {
        name: updated(fields[name], x, argument, may_add)
        if isinstance(x, dict) and name in fields
        else x
        for name, x in changes.items()
    }
    if isinstance(params, dict):
        return params | new
    if not new:
        return params
    if hasattr(params, "_replace"):
        return params._replace(**new)
    return _unflatten(type(params), (tuple(fields), ()), (fields | new).values())


def _fields_of(params: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(params):
        return {x.name: getattr(params, x.name) for x in dataclasses.fields(params)}
    return params._asdict() if hasattr(params, "_asdict") else {}
