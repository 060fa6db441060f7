"""A user's function is what it traces to, constants included.

Python cannot tell whether a function still means what it did: it may read a global, an
attribute, or a jitted helper's globals. So it is traced once, and the trace stands for it.
"""

import contextlib
import functools
import inspect
import itertools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array

from ._fingerprint import all_equations, fingerprint, has_own_derivative
from ._sides import Sides, hides_a_side
from ._steady import evaluate

# This is part of the key of all JAX's caches. A new value makes it trace jitted helpers afresh.
trace_key = jax.make_user_context(default_value=None)
_trace_keys = itertools.count()


def in_full_precision() -> contextlib.AbstractContextManager:
    """Trace with exact matrix products. A GPU would otherwise multiply float32 matrices to three
    digits.
    """
    return jax.default_matmul_precision("highest")


class _Signature(NamedTuple):
    structure: Any
    arrays: tuple[jax.ShapeDtypeStruct, ...]

    @staticmethod
    def of(args: tuple) -> "_Signature":
        leaves, structure = jax.tree.flatten(args)
        like = lambda x: jax.ShapeDtypeStruct(
            getattr(x, "shape", ()), jax.typeof(x).dtype
        )
        return _Signature(structure, tuple(map(like, leaves)))


class _Trace(NamedTuple):
    jaxpr: Any
    # With None in place of each traced value that the function closed over.
    constants: list
    results: Any
    identity: Any


def _derivatives(closed: Any, arrays: tuple) -> Hashable:
    """Return what a trace's custom rules do, to second order. JAX traces them only on demand."""
    real = lambda xs: [x for x in xs if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]

    def expand(differentiate: Callable, *operands: Array) -> Any:
        def total(varied: list) -> Array:
            new = dict(zip(map(id, real(operands)), varied))
            xs = [new.get(id(x), x) for x in operands]
            results = real(evaluate(closed.jaxpr, closed.consts, xs))
            return sum((jnp.real(x).sum() for x in results), jnp.zeros(()))

        return jax.jvp(differentiate(total), (real(operands),), (real(operands),))

    for differentiate in (jax.grad, lambda f: lambda x: jax.jvp(f, (x,), (x,))):
        with contextlib.suppress(Exception):  # Each mode fails on some programs.
            trace = jax.make_jaxpr(lambda *xs, d=differentiate: expand(d, *xs))
            return fingerprint(trace(*arrays))
    return object()


def _trace(
    function: Callable, keywords: tuple[str, ...], signature: _Signature
) -> tuple[_Trace, tuple]:
    """Return the trace, and the traced values that the function closed over."""

    def flat(*leaves: Any) -> Any:
        args = jax.tree.unflatten(signature.structure, leaves)
        count = len(args) - len(keywords)
        return function(*args[:count], **dict(zip(keywords, args[count:])))

    # With no mesh, as the trace is later used under any.
    no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    # JAX keeps some 50 kB for each such key, so built-in functions go without one.
    built_in = str(getattr(function, "__module__", "")).startswith("jaxsta.")
    with (
        no_mesh,
        in_full_precision(),
        trace_key(
            None if built_in and inspect.isfunction(function) else next(_trace_keys)
        ),
    ):
        closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*signature.arrays)
        identity = fingerprint(closed), jax.tree.structure(shapes)
        if any(map(has_own_derivative, all_equations(closed))):
            identity += (_derivatives(closed, signature.arrays),)
    constants = [None if isinstance(x, Tracer) else x for x in closed.consts]
    closure = tuple(x for x in closed.consts if isinstance(x, Tracer))
    return _Trace(closed.jaxpr, constants, identity[1], identity), closure


class TraceCache:
    """This holds a function's trace for each shape of arguments. Two are equal if those are."""

    def __init__(
        self, function: Callable, keywords: tuple = (), traces: dict | None = None
    ):
        # The last arguments are given to the function by these names.
        self.function, self.keywords = function, keywords
        self.traces: dict[_Signature, _Trace] = traces or {}
        # A trace that closed over traced values is good for one transformation only.
        self.fleeting = False

    def trace(self, signature: _Signature) -> tuple[_Trace, tuple]:
        if signature in self.traces:
            return self.traces[signature], ()
        trace, closure = _trace(self.function, self.keywords, signature)
        if closure:
            self.fleeting = True
            return trace, closure
        return self.traces.setdefault(signature, trace), ()

    def _agrees(self, other: "TraceCache", signature: _Signature) -> bool:
        try:
            ours, theirs = self.trace(signature), other.trace(signature)
        except Exception:  # Its real use reports that.
            return False
        return ours[0].identity == theirs[0].identity and not (ours[1] or theirs[1])

    def _same_code(self, other: "TraceCache") -> bool:
        with contextlib.suppress(
            ValueError
        ):  # Objects that hold arrays may not compare.
            return self.function is other.function or bool(
                self.function == other.function
            )
        return False

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, TraceCache):
            return self is other
        if self.fleeting or other.fleeting or self.keywords != other.keywords:
            return False
        shared = self.traces.keys() & other.traces.keys()
        # Systems are compared before their first use too: to stack them, or by `jit`.
        if not shared and (self.traces and other.traces or not self._same_code(other)):
            return False
        every = [*shared, *(self.traces.keys() ^ other.traces.keys())]
        return all(self._agrees(other, signature) for signature in every)

    def __hash__(self) -> int:
        return 0  # Nothing that equality rests on is known from the start.

    def __repr__(self) -> str:
        return eqx.tree_pformat(self.function)

    def __reduce__(self) -> tuple:
        return TraceCache, (self.function, self.keywords)

    def __deepcopy__(self, memo: dict) -> "TraceCache":
        return self


class Function(eqx.Module):
    """This is a user's function as a pytree, whose leaves are the traced values that it closes
    over.
    """

    cache: TraceCache = eqx.field(static=True)
    closure: tuple[Array, ...] = ()

    @staticmethod
    def of(function: Callable, keywords: tuple[str, ...] = ()) -> "Function":
        return Function(TraceCache(function, keywords))

    @property
    def keywords(self) -> tuple[str, ...]:
        return self.cache.keywords

    @property
    def original(self) -> Callable:
        return self.cache.function

    def used_on(self, *args: Any) -> "Function":
        """Return the function, its trace fixed as of now for arguments like these.

        Compiled code should be given the result. A fault is left for the call to report.
        """
        signature = _Signature.of(args)
        try:
            trace, closure = self.cache.trace(signature)
        except Exception:
            return self
        if not closure:
            return self
        cache = TraceCache(self.original, self.keywords, {signature: trace})
        return Function(cache, closure)

    def may_have_sides(self, *args: Any) -> bool:
        """Tell whether its trace has a kink that `Sides` could hold."""
        try:
            return hides_a_side(self.cache.trace(_Signature.of(args))[0].jaxpr)
        except Exception:  # The call reports that.
            return False

    def __call__(self, *args: Any, sides: Sides | None = None) -> Any:
        trace, closure = self.cache.trace(_Signature.of(args))
        traced = iter(closure or self.closure)
        constants = [next(traced) if x is None else x for x in trace.constants]
        results = evaluate(trace.jaxpr, constants, jax.tree.leaves(args), sides)
        return jax.tree.unflatten(trace.results, results)


def is_function(x: Any) -> bool:
    return isinstance(x, Function)


def named_keywords(name: str, function: Callable, offered: tuple[str, ...]) -> tuple:
    """Return those of the `offered` keyword-only arguments that a user's function names."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Not written in Python.
        return ()
    bound = function.keywords if isinstance(function, functools.partial) else {}
    own = [x for x in parameters if x.kind == x.KEYWORD_ONLY and x.name not in bound]
    for x in own:
        if x.name not in offered and x.default is x.empty:
            raise TypeError(
                f"`{name}` has the keyword-only argument `{x.name}`, but can be given only "
                f"{' and '.join(f'`{y}`' for y in offered)}. Rename it, or give it a default."
            )
    return tuple(x for x in offered if x in {y.name for y in own})


def call_traced(name: str, function: Callable, *args: Any) -> Array:
    return jnp.asarray(call_for_tree(name, function, *args))


def call_for_tree(name: str, function: Callable, *args: Any) -> Any:
    """Call a user's function, and explain the ways in which that commonly fails."""
    try:
        result = function(*args)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` branches on a traced value. Use jax.numpy.where, minimum or "
            "maximum in place of Python's if, min or max."
        ) from error
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise TypeError(
            f"`{name}` calls numpy or math, which JAX cannot differentiate. Write it "
            "with jax.numpy: jnp.sin in place of np.sin or math.sin, and so on."
        ) from error
    if result is None:
        raise TypeError(f"`{name}` returned None. Does it lack a `return`?")
    return result
