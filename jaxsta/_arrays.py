"""One algorithm, two drivers: NumPy with Python's loops on the host, or JAX in a trace.

An iteration takes far longer to trace and compile than to run. Written with `xp` and the
control flow here, it needs neither unless the user's own `jit`, `vmap` or `grad` is around it.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

_LIBRARY = contextvars.ContextVar[Any]("array_library", default=jnp)
# XLA's `dot` is slower than a fused sum on matrices up to this wide.
_SMALL = 12


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(_LIBRARY.get(), name)


if TYPE_CHECKING:
    xp: Any
else:
    # This is `jax.numpy`, except inside `using(np)`.
    xp = _Namespace()


@contextlib.contextmanager
def using(library: Any) -> Iterator[None]:
    token = _LIBRARY.set(library)
    try:
        yield
    finally:
        _LIBRARY.reset(token)


def on_host() -> bool:
    return _LIBRARY.get() is np


def choose(condition: Any, first: Any, second: Any) -> Any:
    """Pick one of two numbers, arrays or pytrees, by a single flag."""
    if on_host():
        return first if condition else second
    if jax.tree_util.all_leaves([first]):
        return jnp.where(condition, first, second)
    # Unlike a `where` on each leaf, this has no kernels to compile.
    return lax.cond(condition, lambda: first, lambda: second)


def cond(condition: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    if on_host():
        return first() if condition else second()
    return lax.cond(condition, first, second)


def while_loop(going: Callable, body: Callable, state: Any, like: Any = None) -> Any:
    """Loop as `lax.while_loop` does. `like` is a flag that any `vmap` around the loop batches."""
    if on_host():
        while going(state):
            state = body(state)
        return state
    if (
        like is not None
    ):  # `vmap` retraces a loop until it knows which entries are batched.
        batched = lambda x: lax.select(like, x, x)
        state = jax.tree.map(batched, jax.tree.map(jnp.asarray, state))
    return lax.while_loop(going, body, state)


def scan(
    step: Callable, state: Any, rows: tuple, reverse: bool = False
) -> tuple[Any, Any]:
    """Loop as `lax.scan` does, over a tuple of arrays, for a `step` that outputs one array."""
    if not on_host():
        return lax.scan(step, state, rows, reverse=reverse)
    order, outputs = slice(None, None, -1 if reverse else 1), []
    for row in zip(*(x[order] for x in rows)):
        state, output = step(state, row)
        outputs.append(output)
    return state, np.array(outputs[order])


def mapped(function: Callable, rows: PyTree) -> Any:
    """Apply a function to each row of a pytree, and stack the results."""
    if not on_host():
        return jax.vmap(function)(rows)
    leaves, structure = jax.tree.flatten(rows)
    found = (function(structure.unflatten(x)) for x in zip(*leaves))
    return jax.tree.map(lambda *x: np.array(x), *found)


def traced_once(function: Callable) -> Callable:
    """Mark a function whose shapes are asked for before it is called."""
    return function if on_host() else jax.jit(function)


def collect(
    going: Callable, step: Callable, state: Any, most: int
) -> tuple[Any, PyTree, Any]:
    """Take at least one step, and at most so many, and stack their outputs.

    It returns the last state, the outputs and their count. In a trace, zeros pad them to `most`.
    """
    if on_host():
        outputs: list = []
        while not outputs or (len(outputs) < most and going(state)):
            state, output = step(state)
            outputs.append(output)
        return state, jax.tree.map(lambda *x: np.array(x), *outputs), len(outputs)
    step = traced_once(step)
    room = lambda x: jnp.zeros((most, *x.shape), x.dtype)

    def advance(carry: tuple) -> tuple:
        (state, output), count = step(carry[0]), carry[2]
        kept = jax.tree.map(lambda x, new: x.at[count].set(new), carry[1], output)
        return state, kept, count + 1

    first = state, jax.tree.map(room, jax.eval_shape(step, state)[1]), jnp.array(0)
    unfinished = lambda x: (x[2] == 0) | (x[2] < most) & going(x[0])
    return lax.while_loop(unfinished, advance, first)


def placeholder(function: Callable, *args: Any) -> Any:
    """Stand in for a result that a traced loop must carry from its start, but never reads."""
    if on_host():
        return None
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *args))


def put(x: Any, index: Any, value: Any) -> Array:
    """Return a copy of `x` with `value` at `index`."""
    if not on_host():
        return jnp.asarray(x).at[index].set(value)
    x = x.copy()
    x[index] = value
    return x


def segment_sum(x: Array, segments: Array, count: int) -> Array:
    if on_host():
        return np.bincount(segments, x, count)  # pyright: ignore[reportReturnType]
    return jax.ops.segment_sum(x, segments, count)


def segment_max(x: Array, segments: Array, count: int, least: float) -> Array:
    if not on_host():
        return jnp.full(count, least).at[segments].max(x)
    np.maximum.at(found := np.full(count, least), segments, x)
    return found  # pyright: ignore[reportReturnType]


def searchsorted(edges: Array, x: Array, side: Any = "left") -> Array:
    if on_host():
        return np.searchsorted(edges, x, side)  # pyright: ignore[reportReturnType]
    return jnp.searchsorted(edges, x, side, method="compare_all")


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve by Cholesky's method. The result is NaN unless the matrix is positive definite."""
    if not on_host():
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), right)
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return right * np.nan
    return np.linalg.solve(factor.T, np.linalg.solve(factor, right))  # pyright: ignore[reportReturnType]


def product(a: Any, b: Any) -> Array:
    """Return a matrix product, in a form that XLA can fuse if the matrices are small."""
    if on_host() or a.shape[-1] > _SMALL:
        return a @ b
    terms = [a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1])]
    return functools.reduce(jnp.add, terms)
