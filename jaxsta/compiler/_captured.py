"""Notice when a user's function reads numbers from outside that have since changed.

JAX reuses the code that it compiled for a function, with the globals of that moment built
in. After `g = 1.6` in a notebook, a new `System` would silently keep the old gravity.
"""

import dis
import hashlib
import inspect
import marshal
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import equinox as eqx
import numpy as np

from .._arguments import has_tracer


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _outside_values(function: Any) -> list[Any]:
    """The globals and enclosing variables that a function reads and does not assign."""
    instructions = list(_instructions(function.__code__))
    names = lambda *kinds: {x.argval for x in instructions if x.opname in kinds}
    values = {name: function.__globals__.get(name) for name in names("LOAD_GLOBAL")}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        try:
            values[name] = cell.cell_contents
        except ValueError:  # Not assigned yet.
            pass
    read_only = values.keys() - names("STORE_GLOBAL", "STORE_DEREF")
    return [values[name] for name in sorted(read_only)]


def _contents(value: Any, module: str | None, seen: set[int]) -> Iterator[bytes]:
    if id(value) in seen:
        return
    if isinstance(value, int | float):
        yield repr(value).encode()
    elif eqx.is_array(value) and isinstance(value.dtype, np.dtype):
        yield b"" if has_tracer(value) else np.asarray(value).tobytes()
    elif isinstance(value, dict | list | tuple):
        seen.add(id(value))
        for item in value.values() if isinstance(value, dict) else value:
            if not isinstance(item, int):  # Those are mostly counters.
                yield from _contents(item, module, seen)
    elif inspect.isfunction(value) and value.__module__ == module:
        seen.add(id(value))
        yield marshal.dumps(value.__code__, 2)
        for item in _outside_values(value):
            yield from _contents(item, module, seen)


def captured(*functions: Callable | None) -> str:
    """A hash of what the functions read: numbers, and helpers from their own module."""
    digest = hashlib.sha256()
    for function in functions:
        for part in _contents(function, getattr(function, "__module__", None), set()):
            digest.update(part)
    return digest.hexdigest()


class PlainFunction(eqx.Module):
    """A function as a pytree with no leaves, which differs once its `captured` does."""

    function: Callable = eqx.field(static=True)
    _captured: str = eqx.field(static=True, repr=False)

    def __init__(self, function: Callable):
        self.function, self._captured = function, captured(function)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)
