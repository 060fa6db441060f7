"""Run a trace so that its derivatives do not hang on the last bit of a value.

JAX differentiates `max(x, y)` by asking which of them equals the result. XLA may compute
`x` twice, once with a fused multiply-add, and then neither does: the derivative is off by
its whole size. Here the operands are stored first, and compared with each other.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal
from jaxtyping import Array

from ._fingerprint import all_equations, has_own_derivative, is_jaxpr
from ._kernels import fence
from ._roots import ROOTS, Roots, near_zero
from ._sides import Sides, hides_a_side

_JAX = os.path.dirname(jax.__file__) + os.sep
# JAX's functions that branch only to keep their numbers in range.
_SMOOTH_FUNCTIONS = {
    *("logsumexp", "softmax", "_softmax", "_softmax_deprecated", "log_softmax"),
    *("logaddexp", "_logaddexp", "logaddexp2", "_logaddexp2"),
}
# These too find their derivative by equality, which is safe on a stored operand.
_BY_EQUALITY = {"cummax", "cummin", "scatter-max", "scatter-min"}
_EXTREMES = {"max", "min", "reduce_max", "reduce_min", *_BY_EQUALITY}
SMOOTH = "jaxsta_smooth"


def bind(equation: Any, *operands: Any, params: dict | None = None) -> Any:
    primitive = equation.primitive
    found: Any = primitive.get_bind_params(params or equation.params)
    # Older versions of JAX give some parameters as leading operands.
    functions, keywords = found if isinstance(found, tuple) else ((), found)
    with equation.ctx.manager:
        return primitive.bind(*functions, *operands, **keywords)


def smooth(function: Callable, *args: Any) -> Any:
    """Return `function(*args)`, marked so that its branches are not taken for kinks."""

    def marked(*args: Any) -> Any:
        return function(*args)

    marked.__name__ = marked.__qualname__ = SMOOTH
    return jax.jit(marked)(*args)


def _stored(x: Array) -> Array:
    return fence(lax.stop_gradient(x))


def _larger(beats: Callable, x: Array, y: Array, against_constant: bool) -> Array:
    """Pick an extreme. A tie shares the derivative evenly, as in JAX, and NaN wins."""
    a, b = (x, y) if against_constant else (_stored(x), _stored(y))
    return jnp.where(beats(a, b), x, jnp.where(beats(b, a), y, 0.5 * x + 0.5 * y))


def _largest(equation: Any, x: Array) -> Array:
    axes, values = equation.params["axes"], _stored(x)
    best = bind(equation, values)
    wins = values == lax.expand_dims(best, axes)
    return jnp.where(wins, x, 0).sum(axes) / wins.sum(axes).astype(x.dtype)


def _hypot(x: Array, y: Array, roots: Roots | None) -> Array:
    """Work out hypot with no branch at |x| = |y|, where JAX's has a wrong second derivative."""

    def length(x: Array, y: Array) -> Array:
        size = lax.stop_gradient(jnp.maximum(jnp.abs(x), jnp.abs(y)))
        plain = (size == 0) | jnp.isinf(size)
        unit = jnp.where(plain, 1, size)
        root = jnp.sqrt(jnp.where(plain, 1, (x / unit) ** 2 + (y / unit) ** 2))
        rest = 0.5 * jnp.abs(x) + 0.5 * jnp.abs(y)
        if roots is not None:
            a, b = (jnp.where(size == 0, z, 0.0) for z in (x, y))
            tip = near_zero(a**2 + b**2)
            rest = jnp.where(size == 0, tip, rest)
        return jnp.where(plain, rest, unit * root)

    # `abs` changes nothing, but shows the one true kink, at the origin.
    found = jnp.abs(smooth(length, x, y))
    return found if roots is None else roots.noted(found, (x == 0) & (y == 0))


def _written_in(equation: Any, functions: set[str]) -> bool:
    """Tell whether one of JAX's functions of these names made the equation."""
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if not frame.file_name.startswith(_JAX):
            return False
        if frame.function_name in functions:
            return True
    return False


def _is_trace_of(closed: Any, functions: set[str]) -> bool:
    name, _, place = (closed.jaxpr.debug_info.func_src_info or "").partition(" at ")
    return name in functions and place.startswith(_JAX)


def _steadied(parameter: Any) -> Any:
    """Return the body of a loop or a branch, traced again through `evaluate` if it needs it."""
    if type(parameter) is tuple:
        return tuple(map(_steadied, parameter))
    if not (is_jaxpr(parameter) and hasattr(parameter, "consts")):
        return parameter
    if not any(x.primitive.name in _EXTREMES | ROOTS for x in all_equations(parameter)):
        return parameter
    run = lambda *operands: evaluate(parameter.jaxpr, parameter.consts, operands)
    return jax.make_jaxpr(run)(*parameter.in_avals)


def _apply(equation: Any, operands: list, sides: Sides | None, roots: Roots) -> Any:
    name, params = equation.primitive.name, equation.params
    real = lambda x: jnp.issubdtype(x.aval.dtype, jnp.floating)
    if name == "jit":
        inner = params["jaxpr"]
        is_hypot = _is_trace_of(inner, {"hypot"})
        if is_hypot and all(map(real, equation.invars)):
            return [_hypot(operands[0], operands[1], None if sides else roots)]
        return evaluate(inner.jaxpr, inner.consts, operands, sides, roots)
    if name in {*_EXTREMES, "abs", "sign"} or has_own_derivative(equation):
        body = params.get("call_jaxpr")
        is_smooth = body is not None and _is_trace_of(body, _SMOOTH_FUNCTIONS)
        if is_smooth or _written_in(equation, _SMOOTH_FUNCTIONS):
            return smooth(functools.partial(bind, equation), *operands)
        if sides is not None and body is not None and hides_a_side(body):
            return evaluate(body.jaxpr, body.consts, operands, sides, roots)
    if sides is not None and (found := sides.apply(equation, operands)) is not None:
        return found
    if (
        found := roots.apply(name, functools.partial(bind, equation), operands)
    ) is not None:
        return found
    if name in _EXTREMES and real(equation.outvars[0]):
        if name in _BY_EQUALITY:
            return bind(equation, *map(fence, operands))
        if name.startswith("reduce"):
            return _largest(equation, *operands)
        constant = any(type(x) is Literal for x in equation.invars)
        return _larger(
            lax.gt if name == "max" else lax.lt, operands[0], operands[1], constant
        )
    if name in ("cond", "scan", "while"):
        params = {key: _steadied(value) for key, value in params.items()}
    return bind(equation, *operands, params=params)


def evaluate(
    jaxpr: Any,
    constants: Sequence,
    operands: Sequence,
    sides: Sides | None = None,
    roots: Roots | None = None,
) -> list:
    roots = roots or Roots()
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands]))
    read = lambda x: x.val if type(x) is Literal else values[x]
    for equation in jaxpr.eqns:
        results = _apply(equation, [read(x) for x in equation.invars], sides, roots)
        several = equation.primitive.multiple_results
        values.update(zip(equation.outvars, results if several else [results]))
    return [read(x) for x in jaxpr.outvars]
