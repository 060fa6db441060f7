"""This module tells what JAX's array primitives do to NumPy object arrays of scalar
graph entries.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from ._expression import Entry, Graph

# Primitives that act on each element alone, with NumPy's twin where constants need one.
ELEMENTWISE: dict[str, Callable | None] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    **dict.fromkeys(
        "abs acos acosh asin asinh atan atan2 atanh cbrt ceil clamp "
        "convert_element_type cos cosh div erf erfc exp exp2 expm1 floor integer_pow "
        "is_finite jaxsta_fence log log1p logistic max min one_minus_square pow rem round rsqrt "
        "select_n sign sin sinh sqrt square stop_gradient tan tanh".split()
    ),
}

CHEAP = set(
    "abs ceil clamp convert_element_type floor is_finite jaxsta_fence max min rem round "
    "select_n sign stop_gradient".split()
)
# Reductions that are a chain of one elementwise primitive.
CHAINED = {
    "reduce_and": lax.and_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_or": lax.or_p,
}
TRANSCENDENTAL_COST = 18  # in multiplications

# Primitives that are linear in their float operands once their indices are known.
INDEXING = {"gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"}


def _broadcast(x: np.ndarray, *, shape, broadcast_dimensions, **_) -> np.ndarray:
    expanded = [1] * len(shape)
    for size, axis in zip(x.shape, broadcast_dimensions):
        expanded[axis] = size
    return np.broadcast_to(x.reshape(expanded), shape)


def _slice(x: np.ndarray, *, start_indices, limit_indices, strides) -> np.ndarray:
    steps = strides or [1] * x.ndim
    return x[(*map(slice, start_indices, limit_indices, steps), ...)]


def _pad(x: np.ndarray, value: np.ndarray, *, padding_config) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        size = x.shape[axis]
        length = low + high + size + max(size - 1, 0) * between
        source = np.full(length, size)
        places = low + np.arange(size) * (between + 1)
        inside = (places >= 0) & (places < length)
        source[places[inside]] = np.arange(size)[inside]
        filler = np.broadcast_to(value, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        x = np.concatenate([x, filler], axis).take(source, axis)
    return x


def _iota(*, dtype, shape, dimension, **_) -> np.ndarray:
    return as_entries(np.indices(shape)[dimension].astype(dtype))


def _reshape(x: np.ndarray, *, new_sizes, dimensions, **_) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _unstack(x: np.ndarray, *, axis) -> list[np.ndarray]:
    return [part.squeeze(axis) for part in np.split(x, x.shape[axis], axis)]


# Primitives that only move elements about.
REARRANGING: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": _unstack,
}


def build(shape: tuple[int, ...], entry: Callable[[tuple], Entry]) -> np.ndarray:
    """Return the object array with `entry(index)` at each index."""
    result = np.empty(shape, object)
    for index in np.ndindex(shape):
        result[index] = entry(index)
    return result


def as_entries(constant: np.ndarray) -> np.ndarray:
    return build(constant.shape, constant.__getitem__)


def _group(x: np.ndarray, *groups: Any) -> np.ndarray:
    """Merge each group of axes into one."""
    order = [axis for group in groups for axis in group]
    sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
    return x.transpose(order).reshape(sizes)


def _other_axes(x: np.ndarray, *taken: Any) -> list[int]:
    return [axis for axis in range(x.ndim) if not any(axis in t for t in taken)]


def reduce(combine: Callable, x: np.ndarray, axes: Any, *first: Entry) -> np.ndarray:
    rows = _group(x, _other_axes(x, axes), axes)
    return build((len(rows),), lambda i: functools.reduce(combine, rows[i], *first))


def _reduce_sum(graph: Graph, zero: Entry, x: np.ndarray, *, axes, **_) -> np.ndarray:
    return reduce(graph.add, x, axes, zero)


def _cumsum(graph: Graph, zero: Entry, x: np.ndarray, *, axis, reverse) -> np.ndarray:
    def entry(i: tuple) -> Entry:
        line = x[(*i[:axis], slice(None), *i[axis + 1 :])]
        terms = line[i[axis] :][::-1] if reverse else line[: i[axis] + 1]
        return functools.reduce(graph.add, terms, zero)

    return build(x.shape, entry)


def inner(graph: Graph, zero: Entry, left: Any, right: Any) -> Entry:
    return functools.reduce(graph.add, map(graph.multiply, left, right), zero)


def _dot(graph: Graph, zero: Entry, *xs: np.ndarray, dimension_numbers, **_):
    left, right = (
        _group(x, batch, _other_axes(x, batch, summed), summed)
        for x, summed, batch in zip(xs, *dimension_numbers)
    )
    return build(
        (*left.shape[:2], right.shape[1]),
        lambda i: inner(graph, zero, left[i[0], i[1]], right[i[0], i[2]]),
    )


# Primitives that sum floats. The caller restores the result's shape.
SUMMING: dict[str, Callable] = {
    "cumsum": _cumsum,
    "dot_general": _dot,
    "reduce_sum": _reduce_sum,
}
