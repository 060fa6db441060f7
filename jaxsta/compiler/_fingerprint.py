"""Tell whether two traces are the same computation on the same constants."""

import hashlib
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


class Fingerprint(NamedTuple):
    digest: bytes
    # What no digest can describe, such as callbacks. These are compared as they are.
    opaque: tuple


_KNOWN: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def is_jaxpr(x: Any) -> bool:
    return isinstance(x, Jaxpr | ClosedJaxpr)


def has_own_derivative(equation: Any) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def all_equations(x: Any, nested: bool = True) -> Iterator[Any]:
    """Return the equations of a jaxpr, or of those in an equation's parameter."""
    if is_jaxpr(x):
        for equation in x.eqns:
            yield equation
            if nested:
                yield from all_equations(tuple(equation.params.values()))
    elif isinstance(x, tuple | list):
        for item in x:
            yield from all_equations(item, nested)


def _is_key(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _own_copy(constant: Any) -> Any:
    """Return a constant that later edits cannot change, and that is tied to no device."""
    keep = isinstance(constant, Tracer) or _is_key(constant)
    return constant if keep else np.array(constant)


def _constant(x: Any) -> str:
    if isinstance(x, Tracer):
        return "traced"
    array = np.asarray(
        jax.random.key_data(x) if hasattr(x, "dtype") and _is_key(x) else x
    )
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _parameter(x: Any, opaque: list) -> str:
    if is_jaxpr(x):
        inner = fingerprint(x)
        opaque += inner.opaque
        return inner.digest.hex()
    if isinstance(x, tuple | list):
        return repr([_parameter(item, opaque) for item in x])
    if isinstance(x, np.ndarray):
        return _constant(x)
    # A mesh is callable, as a decorator, and every nested `jit` has one.
    is_code = callable(x) and not isinstance(x, type | jax.sharding.Mesh)
    if is_code or " at 0x" in repr(x):
        opaque.append(x)
        return "opaque"
    return repr(x)


def _lines(closed: Any, opaque: list) -> Iterator[str]:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), {}

    def name(x: Any) -> str:
        if type(x) is Literal:
            return f"{x.aval} {_constant(x.val)}"
        return f"{numbers.setdefault(x, len(numbers))} {x.aval}"

    yield from map(_constant, getattr(closed, "consts", ()))
    yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from map(name, [*equation.invars, *equation.outvars])
        for key, value in sorted(equation.params.items()):
            # The rules of a custom derivative show in the trace of the derivative.
            is_rule = has_own_derivative(equation) and not is_jaxpr(value)
            if key != "name" and not is_rule:
                yield f"{key}={_parameter(value, opaque)}"
    yield from map(name, jaxpr.outvars)


def fingerprint(closed: Any) -> Fingerprint:
    """Return a jaxpr's fingerprint. The jaxpr is given its own copies of its constants."""
    if closed not in _KNOWN:
        if constants := getattr(closed, "consts", None):
            constants[:] = map(_own_copy, constants)
        opaque: list = []
        text = "\n".join(_lines(closed, opaque))
        _KNOWN[closed] = Fingerprint(hashlib.sha256(text.encode()).digest(), (*opaque,))
    return _KNOWN[closed]
