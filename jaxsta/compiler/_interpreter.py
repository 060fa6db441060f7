"""Turn a jaxpr into a graph of scalars. A primitive with no rule runs on whole arrays."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal, jaxpr_as_fun
from jaxtyping import Array

from . import _primitives as rules
from . import _trig
from ._expression import Entry, Graph, Node
from ._fingerprint import all_equations, has_own_derivative
from ._kinks import OPAQUE_KINK, hides_kinks, may_break
from ._steady import SMOOTH, bind

# In equations: enough for the dynamics of a humanoid robot.
_MOST_UNROLLED = 10_000


class _Value:
    """This is an array of the traced function: whole, as entries, or both once asked for."""

    def __init__(self, graph: Graph, aval: Any, whole: Any = None, entries: Any = None):
        self.graph, self.shape, self.dtype = graph, aval.shape, aval.dtype
        self._whole, self._entries = whole, entries

    def entries(self) -> np.ndarray:
        if self._entries is None:
            if not isinstance(self._whole, Node):
                self._entries = rules.as_entries(self._whole)
            elif self.shape == ():
                self._entries = rules.build((), lambda _: self._whole)
            else:
                self._entries = rules.build(self.shape, self._element)
        return self._entries

    def _element(self, index: tuple) -> Node:
        return self.graph.apply(
            operator.itemgetter(index), self._whole, key=index, cost=0
        )

    def whole(self) -> Entry:
        if self._whole is None:
            flat, shape = list(self._entries.flat), self.shape
            if not any(isinstance(x, Node) for x in flat):
                self._whole = np.array(flat, self.dtype).reshape(shape)
            elif shape == ():
                self._whole = flat[0]
            else:
                stack = lambda *xs: jnp.stack(xs).reshape(shape)
                self._whole = self.graph.apply(
                    stack, *flat, key=("stack", shape), cost=0
                )
        return self._whole


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _is_short_scan(equation: Any) -> bool:
    """Tell whether it is a smooth loop over the rows of arrays, such as the links of a chain."""
    if equation.primitive.name != "scan" or hides_kinks([equation]):
        return False
    body, length = equation.params["jaxpr"], equation.params["length"]
    has_rows = any(x.aval.ndim > y.ndim for x, y in zip(equation.invars, body.in_avals))
    inside = [x.primitive.name for x in all_equations(body)]
    is_plain = not (body.effects or {"scan", "while"}.intersection(inside))
    return has_rows and is_plain and 0 < length * len(inside) <= _MOST_UNROLLED


class Interpreter:
    """This builds a graph from a jaxpr. With `values_only`, custom derivatives are opened up."""

    def __init__(self, max_size: int, fast_trig: bool, values_only: bool):
        self.graph = Graph()
        self.max_size = max_size
        self.fast_trig = fast_trig
        self.values_only = values_only
        self._in_smooth_code = False

    def wrap(self, x: Any, aval: Any, constant: bool) -> _Value:
        if constant and self._expandable(aval) and not isinstance(x, Tracer):
            return _Value(self.graph, aval, np.asarray(x, aval.dtype))
        return _Value(self.graph, aval, self.graph.apply(lambda: x, cost=0))

    def run(self, closed: Any, operands: Sequence[_Value]) -> list[_Value]:
        if closed.effects:  # The graph would drop them, or change their order.
            call = jaxpr_as_fun(closed)
            name = OPAQUE_KINK if hides_kinks(closed.eqns) else ""
            return self._whole(call, operands, closed.out_avals, name)
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, operands))
        for variable, constant in zip(jaxpr.constvars, closed.consts):
            values[variable] = self.wrap(constant, variable.aval, True)

        def read(x: Any) -> _Value:
            return self.wrap(x.val, x.aval, True) if type(x) is Literal else values[x]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(x) for x in equation.invars])
            values.update(zip(equation.outvars, results))
        return [read(x) for x in jaxpr.outvars]

    def _expandable(self, aval: Any) -> bool:
        plain = isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biuf"
        return plain and math.prod(aval.shape) <= self.max_size

    def _name(self, name: str) -> str:
        return "" if self._in_smooth_code else name

    def _inline(
        self, closed: Any, operands: list[_Value], smooth: bool
    ) -> list[_Value]:
        outside = self._in_smooth_code
        self._in_smooth_code |= smooth
        results = self.run(closed, operands)
        self._in_smooth_code = outside
        return results

    def _whole(
        self, call: Callable, operands: Sequence[_Value], avals: Sequence, name: str
    ) -> list[_Value]:
        """Return the results of plain JAX code, which `call` gives as a list."""
        arrays = (x.whole() for x in operands)
        results = self.graph.apply(call, *arrays, name=self._name(name), cost=0)
        part = lambda i: self.graph.apply(operator.itemgetter(i), results, cost=0)
        return [_Value(self.graph, aval, part(i)) for i, aval in enumerate(avals)]

    def _equation(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        params, several = equation.params, equation.primitive.multiple_results
        if equation.primitive.name == "jit":
            return self._inline(params["jaxpr"], operands, params["name"] == SMOOTH)
        if self.values_only and has_own_derivative(equation):
            return self._inline(params["call_jaxpr"], operands, False)
        avals = [x.aval for x in equation.outvars]
        if all(map(self._expandable, [*operands, *avals])):
            if _is_short_scan(equation):
                return self._unroll(equation, operands)
            # A rule fails so on a parameter that a newer JAX has added.
            with contextlib.suppress(TypeError):
                if (expanded := self._expand(equation, operands)) is not None:
                    return [
                        _Value(self.graph, aval, entries=entries.reshape(aval.shape))
                        for aval, entries in zip(
                            avals, expanded if several else [expanded]
                        )
                    ]
        call = lambda *xs: bind(equation, *xs) if several else [bind(equation, *xs)]
        name = OPAQUE_KINK if hides_kinks([equation]) else ""
        return self._whole(call, operands, avals, name)

    def _unroll(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        body, turns = equation.params["jaxpr"], range(equation.params["length"])
        # Rows come last, in and out. JAX's versions count the rest in different ways.
        first_row = sum(len(x.shape) == y.ndim for x, y in zip(operands, body.in_avals))
        avals = [x.aval for x in equation.outvars]
        carried = sum(x.ndim == y.ndim for x, y in zip(avals, body.out_avals))
        fixed = operands[: first_row - carried]
        carry, found = operands[first_row - carried : first_row], {}
        for i in turns[::-1] if equation.params["reverse"] else turns:
            rows = [
                _Value(self.graph, aval, entries=x.entries()[i, ...])
                for x, aval in zip(operands[first_row:], body.in_avals[first_row:])
            ]
            results = self.run(body, [*fixed, *carry, *rows])
            carry = results[:carried]
            found[i] = [x.entries() for x in results[carried:]]
        columns = zip(avals[carried:], zip(*(found[i] for i in turns)))
        return carry + [_Value(self.graph, x, entries=np.stack(y)) for x, y in columns]

    def _expand(self, equation: Any, operands: list[_Value]) -> Any:
        """Return the equation's result as entries, or None where there is no rule."""
        name, params = equation.primitive.name, equation.params
        if name in rules.REARRANGING:
            return rules.REARRANGING[name](*(x.entries() for x in operands), **params)
        if not equation.outvars:
            return None
        result = equation.outvars[0].aval
        if name in rules.ELEMENTWISE:
            arrays = [np.broadcast_to(x.entries(), result.shape) for x in operands]
            rule = self._scalar_rule(equation, operands, result)
            return rules.build(result.shape, lambda i: rule(*(x[i] for x in arrays)))
        if name in rules.CHAINED and math.prod(operands[0].shape):
            link = rules.CHAINED[name]
            join = functools.partial(
                self.graph.apply, link.bind, name=self._name(link.name)
            )
            return rules.reduce(join, operands[0].entries(), params["axes"])
        if not _is_real(result):
            return None
        zero = result.dtype.type(0)
        if name in rules.SUMMING and all(x.dtype == result.dtype for x in operands):
            arrays = (x.entries() for x in operands)
            return rules.SUMMING[name](self.graph, zero, *arrays, **params)
        if name in rules.INDEXING:
            return self._index(equation, operands, zero)
        return None

    def _index(self, equation: Any, operands: list[_Value], zero: Entry) -> Any:
        """Learn a gather or scatter's matrix by applying it to unit vectors."""
        if any(isinstance(x.whole(), Node) for x in operands if not _is_real(x)):
            return None
        data = np.concatenate([x.entries().ravel() for x in operands if _is_real(x)])

        def apply(flat: Any) -> Array:
            arguments = []
            for x in operands:
                size = math.prod(x.shape) if _is_real(x) else 0
                part, flat = flat[:size], flat[size:]
                arguments.append(part.reshape(x.shape) if _is_real(x) else x.whole())
            return bind(equation, *arguments).ravel()

        with jax.ensure_compile_time_eval():
            units = np.eye(len(data) + 1, len(data), dtype=zero.dtype)
            matrix = np.asarray(jax.vmap(apply)(units)).T
        if np.any(matrix[:, -1] != 0):  # An index out of range gave a fill value.
            return None
        row = lambda i: rules.inner(self.graph, zero, matrix[i][:-1], data)
        return rules.build((len(matrix),), row)

    def _scalar_rule(self, equation: Any, operands: list[_Value], result: Any) -> Any:
        graph, name, params = self.graph, equation.primitive.name, equation.params
        key = (name, repr(params), tuple(x.dtype for x in operands))
        fold = rules.ELEMENTWISE[name]
        breaks = may_break(equation)

        def unchanged(*xs: Entry) -> Entry:
            if fold is not None and not any(isinstance(x, Node) for x in xs):
                return fold(*xs)
            call = functools.partial(bind, equation)
            cost = 1 if fold or name in rules.CHEAP else rules.TRANSCENDENTAL_COST
            xs = tuple(map(graph.exact, xs)) if breaks and name != "sqrt" else xs
            return graph.apply(
                call,
                *xs,
                key=key,
                name=self._name(name * breaks),
                cost=cost,
                is_gentle=name in ("sin", "cos"),
            )

        def convert(x: Entry) -> Entry:
            if operands[0].dtype == result.dtype:
                return x
            return unchanged(x) if isinstance(x, Node) else x.astype(result.dtype)

        def select(which: Entry, *cases: Entry) -> Entry:
            known = not isinstance(which, Node)
            return cases[int(which)] if known else unchanged(which, *cases)

        def trig(x: Entry) -> Entry:
            function = _trig.sin if name == "sin" else _trig.cos
            return graph.apply(function, x, cost=rules.TRANSCENDENTAL_COST)

        def power(x: Entry) -> Entry:
            one, exponent = result.dtype.type(1), params.get("y", 2)
            product = functools.reduce(graph.multiply, [x] * abs(exponent), one)
            return product if exponent >= 0 else graph.divide(one, product)

        if name in ("convert_element_type", "select_n"):
            return select if name == "select_n" else convert
        if not _is_real(result) or operands[0].dtype != result.dtype:
            return unchanged
        if name in ("sin", "cos") and self.fast_trig and result.dtype == np.float64:
            return trig
        return {
            "add": graph.add,
            "add_any": graph.add,
            "sub": graph.subtract,
            "mul": graph.multiply,
            "div": graph.divide,
            "neg": graph.negate,
            "integer_pow": power,
            "square": power,
        }.get(name, unchanged)
