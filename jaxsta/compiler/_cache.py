"""This module wraps `jax.jit`, with compiled code that is freed once it falls out of use.

JAX keeps what it compiled for as long as the jitted function lives. Each program holds up
to a few thousand memory mappings, and Linux ends a process at 65,530. So each program here
has a jitted function of its own, and the least recently used are dropped.
"""

import contextlib
import functools
import gc
import hashlib
import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import PyTree

from .._arguments import float_type, known_values, outside_mesh, unplaced
from .._arrays import using
from ._backend import (
    Backend,
    default_device,
    is_traced,
    on_cpu,
    on_the_host,
    options_for,
)
from ._executable import Executable
from ._function import Function, in_full_precision, is_function, trace_key

# Several times what all the functions together need for one system.
_MOST_PROGRAMS = 256
# A fifth of Linux's limit, which leaves room for the user's own code.
_MOST_MAPPINGS = 13_000
# Where the user's own code fills that budget it is raised, but never near the limit.
_HIGHEST_CEILING = 50_000
# One call's programs. They stay even if others' mappings exceed the budget.
_FEWEST_PROGRAMS = 24
# Enough to compare a handful of protocols by turns.
_MOST_RESULTS = 24

# Traces for use inside other programs are kept apart, so as not to crowd out compiled code.
_CACHES = {traced: OrderedDict() for traced in (False, True)}
_RESULTS = OrderedDict()
_LOCK = threading.RLock()
_ceiling = _MOST_MAPPINGS


def count_mappings() -> int:
    """This process's memory mappings; 0 where the system does not list them."""
    try:
        with open("/proc/self/maps", "rb") as file:
            return file.read().count(b"\n")
    except OSError:
        return 0


def _make_room() -> None:
    global _ceiling

    while (mappings := count_mappings()) > _ceiling:
        if len(_CACHES[False]) <= _FEWEST_PROGRAMS:
            # The mappings are not ours, and evicting on every miss would not help.
            _ceiling = min(mappings + _MOST_MAPPINGS // 2, _HIGHEST_CEILING)
            return
        for each in _CACHES.values():  # A quarter at once, as collecting is slow.
            for _ in range(len(each) // 4):
                each.popitem(last=False)
        gc.collect()


def _functions(tree: PyTree) -> list[Function]:
    return [x for x in jax.tree.leaves(tree, is_leaf=is_function) if is_function(x)]


def _by_name(key: tuple) -> tuple:
    """Return a key for another process, with its function told by where it is written."""
    function, *rest = key
    name = function.__module__, function.__qualname__, function.__code__.co_firstlineno
    return *name, function.__closure__, *rest


class _Jitted:
    """This holds one function, for one structure and shape of arguments."""

    def __init__(self, function: Callable, static: dict, tree: PyTree, key: tuple):
        with _LOCK:
            _make_room()
        structure = jax.tree.structure(tree)

        def flat(*leaves: Any) -> Any:
            args, kwargs = jax.tree.unflatten(structure, leaves)
            with in_full_precision(), using(jnp):
                return function(*args, **kwargs, **static)

        # A program that only applies another function is known by that one's name.
        flat.__name__ = flat.__qualname__ = static.get("function", function).__name__
        self.jitted, self._key, self._executables = jax.jit(flat), _by_name(key), {}
        self.trace_caches = [x.cache for x in _functions(tree)]
        self.returns_functions = bool(self.trace_caches)

    def executable(self, favour: str) -> Executable:
        """Return the executable for a favour. Those of different favours share one trace."""
        options = options_for(favour)
        if (found := self._executables.get(name := repr(options))) is None:
            found = self._executables.setdefault(
                name, Executable(self.jitted, self._key, options)
            )
        return found

    def with_callers_functions(self, result: PyTree, tree: PyTree) -> PyTree:
        """Put the caller's functions in a result: the code was traced with equal functions, which
        need not be the caller's own.
        """
        self.returns_functions = self.returns_functions and bool(_functions(result))
        if not self.returns_functions:
            return result
        own = {
            id(old): new.cache for old, new in zip(self.trace_caches, _functions(tree))
        }
        swap = lambda x: Function(own.get(id(x.cache)) or x.cache, x.closure)
        return jax.tree.map(
            lambda x: swap(x) if is_function(x) else x, result, is_leaf=is_function
        )


def _kinds(leaves: list) -> list[tuple]:
    return [(getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves]


class _CacheEntry:
    """This is what an LRU cache holds, by identity.

    Keys cannot serve: two with users' functions may come to be equal, or cease to be, as those
    are traced further, and the cache would then lose track of its own entries.
    """

    def __init__(self, key: tuple, value: Any):
        self.hash, self.key, self.value = hash(key), key, value


def _find(cache: OrderedDict, key: tuple) -> _CacheEntry | None:
    wanted = hash(key)
    alike = [x for x in cache if x.hash == wanted]  # A list, as comparing may trace.
    return next((x for x in reversed(alike) if x.key == key), None)


def _cached(cache: OrderedDict, key: tuple, make: Callable[[], Any], most: int) -> Any:
    with _LOCK:
        if entry := _find(cache, key):
            cache.move_to_end(entry)
            return entry.value
    made = make()  # It may trace, and so wait for another thread that needs the lock.
    with _LOCK:
        cache[entry := _find(cache, key) or _CacheEntry(key, made)] = None
        if len(cache) > most:
            cache.popitem(last=False)
        return entry.value


def compiled(
    *static_names: str, favour: str = "run", small: bool = False
) -> Callable[[Callable], Callable]:
    """Compile as `jax.jit` does, and supply a function's keyword `backend`, unless the caller does.

    `static_names` are keywords. `favour` is the time that matters: "run", "compile" or "both".
    Untraced, only the first runs on a GPU, and not if it is `small` and sequential.
    A call may give its own `favour`. With `prepare=True` an untraced call only starts the
    compiling, and returns the code, which takes the arguments' leaves.
    """

    def decorate(function: Callable) -> Callable:
        wants_backend = "backend" in inspect.signature(function).parameters

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            static = {name: kwargs.pop(name) for name in static_names if name in kwargs}
            backend, wanted = kwargs.pop("backend", None), kwargs.pop("favour", favour)
            prepare = kwargs.pop("prepare", False)
            leaves, structure = jax.tree.flatten(tree := (args, kwargs))
            with contextlib.ExitStack() as stack:
                stack.enter_context(trace_key(None))
                if not (traced := is_traced(leaves)):
                    stack.enter_context(outside_mesh())
                    leaves = [unplaced(x) for x in leaves]
                    if small or wanted != "run":
                        stack.enter_context(on_the_host())
                if wants_backend:
                    usual = Backend(on_cpu(), wanted == "run", wanted == "run")
                    static["backend"] = backend or usual
                place = None if traced else str(default_device())
                how = *static.items(), place, float_type()
                key = function, *how, *_kinds(leaves), structure
                make = lambda: _Jitted(function, static, tree, key)
                program = _cached(_CACHES[traced], key, make, _MOST_PROGRAMS)
                if prepare:
                    return traced or program.executable(wanted).prepare(leaves)
                # Options would raise under an outer transformation.
                is_plain = traced or getattr(jax.config, "jax_disable_jit", False)
                run = program.jitted if is_plain else program.executable(wanted)
                return program.with_callers_functions(run(*leaves), tree)

        return call

    return decorate


def inspected(function: Callable) -> Callable:
    """Wrap a function that traces its arguments to learn a fact, which is then remembered.

    Its keywords are static.
    """

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)

        def learn() -> Any:
            found = []
            note = lambda args: found.append(function(*args, **static))
            with in_full_precision(), using(jnp):
                jax.eval_shape(note, args)
            return found[0]

        mesh = jax.sharding.get_abstract_mesh()  # A kept trace is tied to it.
        key = function, *static.items(), mesh, *_kinds(leaves), structure
        return _cached(_CACHES[True], key, learn, _MOST_PROGRAMS)

    return call


def if_known(function: Callable, *args: Any) -> Any:
    """Return `function(*args)`, with no derivative. Where its values can be seen, so can the
    result.
    """
    if (values := known_values(args)) is None:
        return function(*jax.lax.stop_gradient(args))
    with eval_context():
        return function(*values)


def remembered(key: PyTree, make: Callable[[], Any]) -> Any:
    """Return `make()`, or what it gave lately for a `key` of the same structure and values."""
    leaves, structure = jax.tree.flatten(key)
    digest = hashlib.sha256()
    for x in map(np.asarray, leaves):
        digest.update(repr((x.dtype.str, x.shape)).encode() + x.tobytes())
    return _cached(_RESULTS, (digest.digest(), structure), make, _MOST_RESULTS)


# For code that runs in a moment, and so should compile in one.
quick_jit = compiled(favour="compile")
