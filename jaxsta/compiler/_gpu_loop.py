"""This module provides a loop over a member's steps that a GPU takes in few kernels, each of a size
that compiles.

XLA launches a kernel for each piece of work on a number that all members share. So what is
the same in every step is done before the loop, and each member looks up its own copy of the
rest. That leaves one kernel for the step, and one for the loop's counter.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import Literal
from jaxtyping import Array, Int, PyTree

from ._steady import bind

# XLA cuts a kernel of over 2,000 operations into functions that each repeat all that came
# before them, and may then compile for hours. It adds a few operations of its own.
ONE_KERNEL, _MOST_EQUATIONS = 1900, 1600
# A step that is differentiated, or adaptive, holds more numbers at once than a kernel that
# long has registers for.
_FEWER_EQUATIONS = 200


class _Slot:
    """A slot stands for a value that differs from step to step."""


def _results(equation: Any, operands: list) -> list:
    results = bind(equation, *operands)
    return results if equation.primitive.multiple_results else [results]


def _unfold(closed: Any, operands: list, pending: list) -> list:
    """Run the equations that read no slot, and list the others as `pending`."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *operands]))
    read = lambda x: x.val if type(x) is Literal else values[x]
    for equation in jaxpr.eqns:
        inputs = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            outputs = _unfold(equation.params["jaxpr"], inputs, pending)
        elif equation.effects or any(type(x) is _Slot for x in inputs):
            outputs = [_Slot() for _ in equation.outvars]
            pending.append((equation, inputs, outputs))
        else:
            outputs = _results(equation, inputs)
        values.update(zip(equation.outvars, outputs))
    return list(map(read, jaxpr.outvars))


def _operations(pending: list) -> int:
    """Count XLA's operations, of which each shared number takes two."""
    shared = {
        id(x) if isinstance(x, jax.Array) else np.asarray(x).tobytes()
        for _, inputs, _ in pending
        for x in inputs
        if type(x) is not _Slot
    }
    return len(pending) + 2 * len(shared)


def in_short_kernels(
    function: Callable, *like: PyTree, crowded: bool, own: Callable = lambda x: x
) -> Callable:
    """Return `function`, for arguments `like` these, without the work that they do not affect.

    It reads the results of that work through `own`.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    arguments, pending = [_Slot() for _ in closed.in_avals], []
    results = _unfold(closed, arguments, pending)
    most = _FEWER_EQUATIONS if crowded else _MOST_EQUATIONS
    kernels = max(math.ceil(len(pending) / most), 1)
    if not crowded and _operations(pending) + len(arguments) <= ONE_KERNEL:
        kernels = 1
    length = math.ceil(len(pending) / kernels)

    def run(*args: PyTree) -> PyTree:
        values = dict(zip(arguments, jax.tree.leaves(args)))
        shared = {
            id(x): x
            for _, inputs, _ in pending
            for x in inputs
            if isinstance(x, Tracer)
        }
        shared = {key: own(x) for key, x in shared.items()}
        read = lambda x: values[x] if type(x) is _Slot else shared.get(id(x), x)
        for first in range(0, kernels * length, length or 1):
            for equation, inputs, outputs in pending[first : first + length]:
                values.update(zip(outputs, _results(equation, list(map(read, inputs)))))
            later = [x for _, inputs, _ in pending[first + length :] for x in inputs]
            live = [x for x in later if type(x) is _Slot and x in values]
            live = list(dict.fromkeys(live))
            values.update(zip(live, lax.optimization_barrier(list(map(read, live)))))
        return jax.tree.unflatten(jax.tree.structure(shapes), list(map(read, results)))

    return run


@jax.custom_jvp
def _own_copy(entry: Array, column: Array, i: Array) -> Array:
    """Give `entry`, which is `column[i]`. Its derivative stays shared, and so needs no scatter."""
    return lax.dynamic_index_in_dim(column, i, 0, False, allow_negative_indices=False)


@_own_copy.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    return _own_copy(*primals), tangents[0]


def gpu_loop(
    step: Callable,
    carry: PyTree,
    rows: PyTree,
    length: int,
    member: Int[Array, ""],
    crowded: bool,
) -> PyTree:
    """Run `step(carry, row)` for each of the `rows`, for one `member` of a `vmap`."""
    # In one byte, so that XLA would rather read it again than store what follows from it.
    own_zero = lax.optimization_barrier(0 * member.astype(jnp.uint8))
    table = lax.stop_gradient(rows)

    def own(x: Array) -> Array:
        """Keep a step apart: XLA would merge a step into the sum of its derivatives, and run out of
        registers.
        """
        if not (crowded and x.ndim == 0 and jnp.issubdtype(x.dtype, jnp.floating)):
            return x
        return lax.optimization_barrier(x + own_zero.astype(x.dtype))

    first_row = jax.tree.map(lambda x: x[0], rows)
    step = in_short_kernels(step, carry, first_row, crowded=crowded, own=own)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def turn(both: tuple, row: PyTree) -> tuple:
        carry, i = both
        own_i = i + own_zero.astype(i.dtype)
        row = jax.tree.map(lambda *xs: _own_copy(*xs, own_i), row, table)
        return (step(carry, row), i + 1), None

    return lax.scan(turn, (carry, jnp.zeros((), int)), rows, length)[0][0]
