"""Turn what people type into arrays, or say what is wrong with it.

Values are checked with NumPy, which compiles nothing. Traced values pass unchecked.
"""

import contextlib
import math
import operator
from typing import Any, SupportsIndex, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, PyTree

ENABLE_FLOAT64 = 'jax.config.update("jax_enable_x64", True)'
# A message shows an array of up to this many entries.
_FEW = 8
# Across a move. Each takes a row of every table.
MOST_STEPS = 2_000_000


def float_type() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def require_float64(what: str) -> None:
    if float_type() != np.float64:
        raise ValueError(
            f"{what} needs float64, but JAX is in float32. Run {ENABLE_FLOAT64} before "
            "building the system."
        )


def has_tracer(tree: PyTree) -> bool:
    return any(isinstance(x, Tracer) for x in jax.tree.leaves(tree))


def known_value(x: Any) -> np.ndarray | None:
    """Return the value of `x`, which `grad` leaves visible but `jit` and `vmap` hide."""
    if isinstance(x, Tracer):
        x = x.to_concrete_value()
    return None if x is None else np.asarray(x)


def known_values(tree: PyTree) -> PyTree | None:
    """Return `tree` with no tracer in it; None if any of its values is hidden."""
    leaves, structure = jax.tree.flatten(tree)
    values = [known_value(x) if isinstance(x, Tracer) else x for x in leaves]
    return None if any(x is None for x in values) else structure.unflatten(values)


def outside_mesh() -> contextlib.AbstractContextManager:
    """Suspend the user's `jax.set_mesh`: jaxsta shares work among devices by itself."""
    if not jax.sharding.get_abstract_mesh().empty:
        with contextlib.suppress(ValueError):  # Under `jit` the mesh must stay.
            return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))
    return contextlib.nullcontext()


def on_device(x: PyTree) -> Any:
    # Stays concrete inside `jit`, so that counts can still be worked out from it.
    with outside_mesh(), jax.ensure_compile_time_eval():
        return jax.device_put(x)


def unplaced(x: Any) -> Any:
    """Return an array that is tied to no device, and so can be combined with any other."""
    if isinstance(x, Tracer) or not getattr(x, "committed", False):
        return x
    if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        data = on_device(np.asarray(jax.random.key_data(x)))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(x))
    return on_device(np.asarray(x))


def _in_range(name: str, given: np.ndarray, allow_inf: bool) -> np.ndarray:
    """Convert to JAX's float type, unless float32 would make the numbers 0 or infinite."""
    dtype = float_type()
    if given.dtype.kind == "f" and given.itemsize > dtype.itemsize and given.size:
        largest, floats = (
            np.abs(given[np.isfinite(given)]).max(initial=0),
            np.finfo(dtype),
        )
        if 0 < largest < floats.tiny or (largest > floats.max and not allow_inf):
            raise ValueError(
                f"`{name}` has the size {largest:g}, beyond the range of {dtype}. Use other "
                f"units, or turn on float64: {ENABLE_FLOAT64}"
            )
    with np.errstate(over="ignore"):
        return given.astype(dtype, copy=False)


def as_floats(name: str, value: Any, *, allow_inf: bool = False) -> Array:
    """Return `value` as an array of JAX's float type, with no NaN."""
    if any(map(np.ma.is_masked, leaves := jax.tree.leaves(value))):
        raise ValueError(
            f"`{name}` has masked entries, which are not data. Leave those out, or give "
            "them values with `.filled(...)`."
        )
    if has_tracer(leaves):
        return jnp.asarray(value, float_type())
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` must be rectangular; its rows differ.") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` must hold real numbers, but got {value!r:.80}.")
    array = _in_range(name, array, allow_inf)
    bad = np.isnan(array) if allow_inf else ~np.isfinite(array)
    if bad.any():
        where = tuple(np.argwhere(bad)[0].tolist())
        found = "NaN" if np.isnan(array[where]) else array[where]
        place = f" at index {list(where)}" if where else ""
        expected = "numbers or inf" if allow_inf else "finite"
        raise ValueError(f"`{name}` must be {expected}, but has {found}{place}.")
    same = isinstance(value, jax.Array) and value.dtype == array.dtype
    # A copy, so that the caller's later edits to a NumPy array change nothing here.
    return unplaced(value) if same and not value.weak_type else on_device(array.copy())


def as_vector(name: str, value: Any) -> Float[Array, " n"]:
    array = as_floats(name, value)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"`{name}` must have one entry for each coordinate, but has shape "
            f"{array.shape}. Use jax.vmap for a batch."
        )
    return array if array.ndim else _repeat(array, 1)


def _repeat(array: Array, size: int) -> Array:
    if has_tracer(array):
        return jnp.broadcast_to(array, (size,))
    return on_device(np.broadcast_to(np.asarray(array), (size,)).copy())


def check_channels(name: str, shape: tuple[int, ...], size: int, channel: str) -> None:
    if shape not in ((), (size,)):
        raise ValueError(
            f"`{name}` must be a scalar or have {size} entries, one for each "
            f"{channel}, but has shape {shape}."
        )


def per_channel(name: str, value: Any, size: int, channel: str) -> Float[Array, " n"]:
    """Return one number for each channel, from a scalar or from that many numbers."""
    array = as_floats(name, value)
    check_channels(name, array.shape, size, channel)
    return array if array.ndim else _repeat(array, size)


def check_sign(name: str, array: Array, *, allow_zero: bool = False) -> None:
    value = known_value(array)
    if value is not None and np.any(value < 0 if allow_zero else value <= 0):
        expected = "zero or positive" if allow_zero else "positive"
        least = value if value.size <= _FEW else f"{value.min():g} among its entries"
        raise ValueError(f"`{name}` must be {expected}, but got {least}.")


def as_scalar(name: str, value: Any) -> Float[Array, ""]:
    array = as_floats(name, value)
    if array.shape != ():
        raise ValueError(f"`{name}` must be a scalar, but has shape {array.shape}.")
    return array


def as_positive(name: str, value: Any) -> Float[Array, ""]:
    array = as_scalar(name, value)
    check_sign(name, array)
    return array


def is_whole(value: Any) -> bool:
    """Tell whether `value` is one integer: Python's, NumPy's or JAX's."""
    if hasattr(value, "dtype"):
        whole = np.ndim(value) == 0 and jnp.issubdtype(value.dtype, jnp.integer)
        return whole and not np.ma.is_masked(value)
    return hasattr(value, "__index__") and not isinstance(value, bool)


def as_count(name: str, value: Any, minimum: int = 1, most: float = math.inf) -> int:
    """Return a whole number; 1e6 counts as one."""
    if isinstance(value, float | np.floating) and value.is_integer():
        value = int(value)
    if not is_whole(value):
        raise TypeError(f"`{name}` must be a whole number, but got {value!r}.")
    count = operator.index(cast(SupportsIndex, value))
    if count < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but got {count}.")
    if count > most:
        raise ValueError(
            f"`{name}` = {count:,} is over the limit of {most:,}. Lower it."
        )
    return count


def as_steps(steps: Any) -> int | None:
    return None if steps is None else as_count("steps", steps, most=MOST_STEPS)


def check_type(name: str, value: Any, expected: type, fix: str) -> None:
    if not isinstance(value, expected):
        raise TypeError(
            f"`{name}` must be a jaxsta.{expected.__name__}, but got "
            f"{type(value).__name__}. {fix}"
        )


def as_indices(name: str, value: Any, size: int, channel: str) -> tuple[int, ...]:
    """Return the numbers of some of `size` channels, from one number or a list."""
    given = np.asarray(value)
    if given.dtype.kind not in "iu" or given.ndim > 1 or not given.size:
        raise TypeError(
            f"`{name}` must list {channel}s by their numbers, such as [0], but got {value!r:.60}."
        )
    if np.any((given < -size) | (given >= size)):
        raise ValueError(
            f"`{name}` must hold numbers from 0 to {size - 1}, as there are {size} {channel}s, but "
            f"got {given.tolist()}."
        )
    return tuple((given.ravel() % size).tolist())
