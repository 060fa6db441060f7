"""Keep a user's own protocol to the traces that its methods had at its first use."""

import functools
import weakref
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments import float_type
from ..compiler._function import Function
from ..mechanics._equations import Input, Time, Vector
from ..mechanics._transfer import Transfer
from ._base import AbstractProtocol, Free, Motion, as_times, at_each_time

# The traced methods of each live protocol, by its `id`.
_METHODS: dict[int, dict[str, Function]] = {}


def _call(name: str, protocol: AbstractProtocol, *args: Any) -> Any:
    return getattr(protocol, name)(*args)


class Kept(AbstractProtocol):
    """This stands in for a user's protocol in compiled code, and runs its methods' traces."""

    _own: AbstractProtocol
    _methods: dict[str, Function]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._own, name)

    def _run(self, name: str, *args: Any) -> Any:
        # A method that cannot be traced may never need to be; if it does, this reports why.
        return self._methods.get(name, functools.partial(_call, name))(self._own, *args)

    @property
    def transfer(self) -> Transfer:
        return self._own.transfer

    @property
    def duration(self) -> Time:
        return self._own.duration

    def input(self, t: Any) -> Array:
        return at_each_time(functools.partial(self._run, "input"), as_times(t))

    def reference(self, t: Any) -> Motion:
        return at_each_time(functools.partial(self._run, "reference"), as_times(t))

    def segment_edges(self) -> Array:
        return self._run("segment_edges")

    def sample_times(self) -> Array:
        return self._run("sample_times")

    def initial_state(self) -> PyTree:
        return self._run("initial_state")

    def update(self, state: PyTree, t: Time, q: Vector, v: Vector) -> PyTree:
        return self._run("update", state, t, q, v)

    def switches(self, state: PyTree) -> Array:
        return self._run("switches", state)

    def command(self, state: PyTree, t: Time, segment: Time) -> Input:
        return self._run("command", state, t, segment)

    def avoids_kinks(self, state: PyTree) -> Any:
        return self._run("avoids_kinks", state)

    def free_parameters(self) -> dict[str, Free]:
        return self._own.free_parameters()

    def with_parameters(self, values: dict[str, Array]) -> "Kept":
        return Kept(self._own.with_parameters(values), self._methods)  # pyright: ignore[reportCallIssue]


def _trace_methods(protocol: AbstractProtocol) -> dict[str, Function]:
    method = lambda name: Function.of(functools.partial(_call, name))
    initial_state = method("initial_state").used_on(protocol)
    state = jax.eval_shape(lambda: initial_state(protocol))
    t = np.zeros((), float_type())
    q = np.zeros(protocol.transfer.num_coordinates, t.dtype)
    arguments = {
        **{"input": (t,), "reference": (t,), "segment_edges": (), "sample_times": ()},
        **{"update": (state, t, q, q), "command": (state, t, t)},
        **{"switches": (state,), "avoids_kinks": (state,)},
    }
    methods = {
        name: method(name).used_on(protocol, *x) for name, x in arguments.items()
    }
    methods["initial_state"] = initial_state
    return {name: x for name, x in methods.items() if x.cache.traces}


def _remember(protocol: AbstractProtocol, methods: dict[str, Function]) -> None:
    if id(protocol) not in _METHODS and not jax.tree.leaves(methods):
        _METHODS[id(protocol)] = methods
        weakref.finalize(protocol, _METHODS.pop, id(protocol), None)


def _replacing(is_wanted: Any, replace: Any, tree: PyTree) -> Any:
    if not any(map(is_wanted, jax.tree.leaves(tree, is_leaf=is_wanted))):
        return tree
    one = lambda x: replace(x) if is_wanted(x) else x
    return jax.tree.map(one, tree, is_leaf=is_wanted)


def kept(protocol: AbstractProtocol) -> AbstractProtocol:
    """Return the protocol to give to compiled code, with `Kept` for each user's class in it."""

    def is_users(x: Any) -> bool:
        ours = type(x).__module__.startswith("jaxsta.")
        return type(x) is Kept or (not ours and isinstance(x, AbstractProtocol))

    def keep(x: AbstractProtocol) -> AbstractProtocol:
        if type(x) is Kept:
            return x
        methods = _METHODS.get(id(x)) or _trace_methods(x)
        _remember(x, methods)
        return Kept(x, methods)  # pyright: ignore[reportCallIssue]

    return _replacing(is_users, keep, protocol)


def unwrapped(protocol: AbstractProtocol) -> AbstractProtocol:
    """Undo `kept`. A copy with new values keeps the traces of its original."""

    def own(x: Kept) -> AbstractProtocol:
        _remember(x._own, x._methods)
        return x._own

    return _replacing(lambda x: type(x) is Kept, own, protocol)
