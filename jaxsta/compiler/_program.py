"""Rewrite a function of small arrays as straight-line code on scalars.

Under `vmap` each scalar becomes one contiguous vector of members, which XLA fuses and
vectorises; an array of shape (members, 2) it does not. A primitive that has no rule
here runs unchanged on whole arrays, so any JAX function gives the right answer.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from . import _primitives as rules
from . import _trig
from ._expression import Entry, Graph, Kernels, Node

# The most entries that an array may have and still be expanded.
MAX_SIZE = 4096


class Scalars(eqx.Module):
    """A small array kept as separate scalars, to be carried through a loop."""

    parts: tuple[Array, ...]
    shape: tuple[int, ...] = eqx.field(static=True)


def _is_scalars(x: Any) -> bool:
    return isinstance(x, Scalars)


def split(tree: PyTree, max_size: int = 64) -> PyTree:
    """Replace each small array in `tree` by its `Scalars`."""

    def one(x: Any) -> Any:
        if _is_scalars(x) or jnp.ndim(x) == 0 or not 0 < jnp.size(x) <= max_size:
            return x
        return Scalars(tuple(jnp.unstack(jnp.ravel(x))), jnp.shape(x))

    return jax.tree.map(one, tree, is_leaf=_is_scalars)


def join(tree: PyTree) -> PyTree:
    """Undo `split`."""
    one = lambda x: jnp.stack(x.parts).reshape(x.shape) if _is_scalars(x) else x
    return jax.tree.map(one, tree, is_leaf=_is_scalars)


class _Value:
    """An array of the traced function: whole, as entries, or both once asked for."""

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


def _bind(equation: Any, *operands: Any) -> Any:
    primitive = equation.primitive
    with equation.ctx.manager:
        return primitive.bind(*operands, **primitive.get_bind_params(equation.params))


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


class _Interpreter:
    def __init__(self, max_size: int, fast_trig: bool):
        self.graph = Graph()
        self.max_size, self.fast_trig = max_size, fast_trig

    def wrap(self, x: Any, aval: Any, constant: bool) -> _Value:
        if constant and self._expandable(aval) and not isinstance(x, Tracer):
            return _Value(self.graph, aval, np.asarray(x, aval.dtype))
        return _Value(self.graph, aval, self.graph.apply(lambda: x, cost=0))

    def run(self, closed: Any, operands: Sequence[_Value]) -> list[_Value]:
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

    def _equation(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        if equation.primitive.name == "jit":
            return self.run(equation.params["jaxpr"], operands)
        avals = [x.aval for x in equation.outvars]
        if all(map(self._expandable, [*operands, *avals])):
            expanded = self._expand(equation, operands)
            if expanded is not None:
                several = equation.primitive.multiple_results
                return [
                    _Value(self.graph, aval, entries=entries.reshape(aval.shape))
                    for aval, entries in zip(avals, expanded if several else [expanded])
                ]
        call = functools.partial(_bind, equation)
        result = self.graph.apply(
            call, *(x.whole() for x in operands), name=equation.primitive.name, cost=0
        )
        if not equation.primitive.multiple_results:
            return [_Value(self.graph, avals[0], result)]
        return [
            _Value(
                self.graph,
                aval,
                self.graph.apply(operator.itemgetter(i), result, cost=0),
            )
            for i, aval in enumerate(avals)
        ]

    def _expand(self, equation: Any, operands: list[_Value]) -> Any:
        """The equation's result as entries, or None where there is no rule."""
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
            return _bind(equation, *arguments).ravel()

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

        def unchanged(*xs: Entry) -> Entry:
            if fold is not None and not any(isinstance(x, Node) for x in xs):
                return fold(*xs)
            call = functools.partial(_bind, equation)
            cost = 1 if fold or name in rules.CHEAP else rules.TRANSCENDENTAL_COST
            return graph.apply(call, *xs, key=key, name=name, cost=cost)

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


class Program:
    """`function(*args)` as scalar code; `Scalars` stand for arrays, in and out.

    Arrays larger than `max_size`, such as look-up tables, stay whole. `fast_trig`
    swaps in the polynomial sine and cosine.
    """

    def __init__(
        self,
        function: Callable,
        *args: PyTree,
        max_size: int = MAX_SIZE,
        fast_trig: bool = False,
    ):
        traced = lambda *args: split(function(*join(args)))
        closed, shapes = jax.make_jaxpr(traced, return_shape=True)(*args)
        interpreter = _Interpreter(max_size, fast_trig)
        operands = [
            interpreter.wrap(x, aval, False)
            for x, aval in zip(jax.tree.leaves(args), closed.in_avals)
        ]
        with np.errstate(all="ignore"):
            self._outputs = [x.whole() for x in interpreter.run(closed, operands)]
        positions = [x.whole().position for x in operands]
        self._arguments = jax.tree.unflatten(jax.tree.structure(args), positions)
        self._graph, self._shapes = interpreter.graph, shapes
        self._operations = self._graph.needed(self._outputs)

    def run(self, kernels: Kernels = None) -> PyTree:
        values = self._graph.evaluate(self._outputs, kernels)
        shapes, structure = jax.tree.flatten(self._shapes)
        typed = [jnp.asarray(x, like.dtype) for x, like in zip(values, shapes)]
        return jax.tree.unflatten(structure, typed)

    def cost(self) -> int:
        """Roughly how many multiplications one call is worth."""
        return sum(operation.cost for operation in self._operations.values())

    def reads(self, argument: int) -> bool:
        """Whether the result depends on the argument with this number."""
        positions = jax.tree.leaves(self._arguments[argument])
        return any(position in self._operations for position in positions)

    def has_kinks(self, *arguments: int) -> bool:
        """Whether the result may be less than smooth in these arguments."""
        reached = set(jax.tree.leaves([self._arguments[i] for i in arguments]))
        for position, operation in self._operations.items():
            if reached.intersection(operation.sources()):
                if operation.name in rules.KINKED:
                    return True
                reached.add(position)
        return False
