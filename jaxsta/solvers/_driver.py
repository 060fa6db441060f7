"""This module runs a solver on the host, and calls compiled code for what depends on the model.

That code is a function of one row, such as an interval of a mesh. It is compiled once, for a
tile of rows, and so serves every mesh and every start.
"""

import functools
import inspect
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._arguments import on_device, outside_mesh
from .._arrays import on_host, using
from ..compiler._backend import (
    Backend,
    count_cores,
    in_this_context,
    is_traced,
    on_the_host,
)
from ..compiler._cache import compiled
from ..compiler._executable import Executable

# More would only queue for Python's lock.
_MOST_THREADS = 4
# An array with more entries than this is cheaper to keep on the device than to pack.
_MOST_PACKED = 256


def as_numpy(tree: PyTree) -> Any:
    return jax.tree.map(np.asarray, tree)


def driven(*static_names: str) -> Callable[[Callable], Callable]:
    """Run a function of `xp` on NumPy arrays or, under a JAX transformation, as traced code.

    `static_names` are keywords.
    """

    def decorate(function: Callable) -> Callable:
        @functools.wraps(function)
        def broadcasting(*args: Any, **kwargs: Any) -> Any:
            with jax.numpy_rank_promotion("allow"):
                return function(*args, **kwargs)

        in_a_trace = compiled(*static_names)(broadcasting)

        @functools.wraps(function)
        def call(*args: Any, **static: Any) -> Any:
            if on_host():
                return function(*args, **static)
            if is_traced(args):
                return in_a_trace(*args, **static)
            with outside_mesh(), on_the_host(), using(np), np.errstate(all="ignore"):
                return function(*as_numpy(args), **static)

        return call

    return decorate


def on_cores(function: Callable, rows: PyTree) -> Any:
    """Apply a function to each row, and stack the results. The host has a thread for each core, as
    compiled code releases Python's lock.
    """
    if not on_host():
        return lax.map(function, rows)
    leaves, structure = jax.tree.flatten(rows)
    pool, work = (
        ThreadPoolExecutor(min(count_cores(), _MOST_THREADS)),
        in_this_context(function),
    )
    try:
        jobs = [
            pool.submit(copy_context().run, work, structure.unflatten(x))
            for x in zip(*leaves)
        ]
        return jax.tree.map(lambda *x: np.array(x), *(x.result() for x in jobs))
    finally:
        pool.shutdown(cancel_futures=True)


class _Packing(NamedTuple):
    """This tells how arguments lie in one vector, which costs far less to pass than many."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[str, ...]

    def unpacked(self, vector: Array) -> PyTree:
        parts = lax.split(vector, [math.prod(x) for x in self.shapes])
        typed = {"f": lambda x: x, "b": lambda x: x != 0, "i": lambda x: x.astype(int)}
        return self.structure.unflatten(
            typed[kind](x.reshape(shape))
            for x, shape, kind in zip(parts, self.shapes, self.kinds)
        )


def _packs(x: Array) -> bool:
    return x.size <= _MOST_PACKED and x.dtype in (np.float64, np.bool_)


class Shared:
    """This is a pytree that many calls share, ready to be passed. JAX drops the arguments that are
    packed, as the code does not read them.
    """

    def __init__(self, tree: PyTree):
        self.tree = tree

    @functools.cached_property
    def leaves(self) -> list:
        return [x if _packs(x) else on_device(x) for x in jax.tree.leaves(self.tree)]

    @functools.cached_property
    def packed(self) -> list:
        return [x for x in jax.tree.leaves(self.tree) if _packs(x)]

    @functools.cached_property
    def vector(self) -> np.ndarray:
        return np.concatenate([*self.packed, ()], axis=None)


@compiled("function", "packing", "options")
def _on_a_tile(
    shared: PyTree,
    arguments: Any,
    *,
    function: Callable,
    packing: _Packing | None,
    options: tuple,
    backend: Backend,
) -> PyTree:
    if packing:
        packed, *arguments = packing.unpacked(arguments)
        packed = iter(packed)
        shared = jax.tree.map(lambda x: next(packed) if _packs(x) else x, shared)
    common, rows = arguments
    static = dict(options)
    if "backend" in inspect.signature(function).parameters:
        static["backend"] = backend
    with jax.numpy_rank_promotion("allow"):
        return function(shared, common, rows, **static)


class Tiled:
    """This is `function(shared, common, rows)`, which treats each row alike.

    `rows` and the results are pytrees whose arrays have a leading axis of any length. `shared`
    stays the same, and `common` may change from call to call. With no `size`, the function
    gets the rows as they are. `favour` is as for `compiled`, and `options` are static.
    """

    def __init__(
        self,
        function: Callable,
        shared: Shared,
        size: int | None,
        favour: str,
        backend: Backend,
        **options: Any,
    ):
        self._shared, self._size = shared, size
        self._how = {"function": function, "favour": favour, "backend": backend}
        self._how["options"] = tuple(options.items())
        self._code: Any = None

    def _tiles(self, common: list, rows: list) -> np.ndarray:
        """Pack each tile's arguments into a row. The last row of all fills the last tile."""
        if self._size is None or len(rows[0]) == self._size:
            return np.concatenate([*common, *rows], axis=None, dtype=float)[None]
        count = -(-len(rows[0]) // self._size)
        if len(rows[0]) % self._size:
            filled = np.minimum(np.arange(count * self._size), len(rows[0]) - 1)
            rows = [x[filled] for x in rows]
        same = np.concatenate(common, axis=None)[None].repeat(count, 0)
        return np.concatenate([same, *(x.reshape(count, -1) for x in rows)], axis=1)

    def prepare(self, common: PyTree, rows: PyTree) -> Executable:
        """Start compiling for arguments like these, in the background."""
        if self._code is None:
            arrays = as_numpy(common), as_numpy(rows)
            tile = lambda x: np.zeros((self._size, *x.shape[1:]), x.dtype)  # pyright: ignore[reportCallIssue, reportArgumentType]
            example = (
                self._shared.packed,
                arrays[0],
                jax.tree.map(tile, arrays[1]) if self._size else arrays[1],
            )
            leaves, structure = jax.tree.flatten(example)
            shapes, kinds = zip(*((x.shape, x.dtype.kind) for x in leaves))
            packing = _Packing(structure, shapes, kinds)
            vector = np.zeros(sum(x.size for x in leaves))
            self._code = _on_a_tile(
                self._shared.tree, vector, packing=packing, prepare=True, **self._how
            )
        return self._code

    def __call__(self, common: PyTree, rows: PyTree) -> Any:
        if not on_host():
            arguments = jax.tree.map(jnp.asarray, (common, rows))
            return _on_a_tile(self._shared.tree, arguments, packing=None, **self._how)
        code, each = self._code or self.prepare(common, rows), jax.tree.leaves(rows)
        tiles = self._tiles([self._shared.vector, *jax.tree.leaves(common)], each)
        found = [code(*self._shared.leaves, x) for x in tiles]
        if self._size is None or len(each[0]) == self._size:
            return as_numpy(found[0])
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(each[0])], *found)
