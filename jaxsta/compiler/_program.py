"""Rewrite a function of small arrays as straight-line code on scalars.

Under `vmap` each scalar becomes one contiguous vector of members, which XLA fuses and
vectorises; an array of shape (members, 2) it does not. A primitive that has no rule
here runs unchanged on whole arrays, so any JAX function gives the right answer.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arguments import float_type
from ._backend import Backend
from ._cache import compiled, inspected
from ._expression import Kernels, Node
from ._interpreter import Interpreter
from ._kernels import fence, store
from ._kinks import INDICATORS
from ._scalars import join, split

# The most entries that an array may have and still be expanded.
MAX_SIZE = 4096
# The most operations in a kernel. XLA's time to compile a longer one, or its derivatives,
# explodes; and unoptimised code may repeat the work for each of a kernel's outputs.
_LONGEST, _LONGEST_DIFFERENTIABLE, _LONGEST_UNOPTIMISED = 800, 300, 130
# Less work than this costs more to store than to do again.
_CHEAP_TO_REPEAT = 18


class Program:
    """This is `function(*args)` as scalar code; `Scalars` stand for arrays, in and out.

    Arrays larger than `max_size`, such as look-up tables, stay whole. `fast_trig`
    swaps in the polynomial sine and cosine. `values_only` gives up custom derivatives,
    to see the code inside them.
    """

    def __init__(
        self,
        function: Callable,
        *args: PyTree,
        max_size: int = MAX_SIZE,
        fast_trig: bool = False,
        values_only: bool = False,
    ):
        traced = lambda *args: split(function(*join(args)))
        closed, shapes = jax.make_jaxpr(traced, return_shape=True)(*args)
        interpreter = Interpreter(max_size, fast_trig, values_only)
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

    def run(
        self, *args: PyTree, kernels: Kernels = None, longest: float = math.inf
    ) -> PyTree:
        """Return the result for `args`; by default, for those that the program was made from."""
        given = dict(zip(*map(jax.tree.leaves, (self._arguments, args))))
        values = self._graph.evaluate(self._outputs, kernels, given, longest)
        if self._shapes is None:
            return values
        shapes, structure = jax.tree.flatten(self._shapes)
        typed = [jnp.asarray(x, like.dtype) for x, like in zip(values, shapes)]
        return jax.tree.unflatten(structure, typed)

    def _variant(
        self, outputs: list, shapes: PyTree, *arguments: list[int]
    ) -> "Program":
        """Give the same code with other outputs, and with these positions as further arguments."""
        result = copy.copy(self)
        result._outputs, result._shapes = outputs, shapes
        result._arguments = (*self._arguments, *arguments)
        result._operations = self._graph.needed(outputs, set().union(*arguments))
        return result

    def cost(self) -> int:
        """Return roughly how many multiplications one call is worth."""
        return sum(operation.cost for operation in self._operations.values())

    def operations(self) -> int:
        return sum(operation.cost > 0 for operation in self._operations.values())

    def reads(self, argument: int) -> bool:
        """Tell whether the result depends on the argument with this number."""
        positions = jax.tree.leaves(self._arguments[argument])
        return any(position in self._operations for position in positions)

    def _downstream(self, arguments: tuple[int, ...]) -> set[int]:
        reached = set(jax.tree.leaves([self._arguments[i] for i in arguments]))
        for position, operation in self._operations.items():
            if reached.intersection(operation.sources()):
                reached.add(position)
        return reached

    def may_be_narrow(self, *arguments: int) -> bool:
        """Tell whether the result, in these arguments, is more than polynomials and waves."""
        found = (self._operations.get(x) for x in self._downstream(arguments))
        return any(
            x and x.operands and not x.is_gentle and (x.cost or x.name) for x in found
        )

    def indicators(self, *groups: tuple[int, ...]) -> tuple["Program", bool]:
        """Return the program for numbers that pass through 0 at this one's kinks.

        Only kinks that depend on an argument of every group count. The flag says that
        there are others, which no such number shows.
        """
        indicators, unwatched = [], False
        for position in sorted(set.intersection(*map(self._downstream, groups))):
            operation = self._operations.get(position)
            if operation is not None and operation.name in INDICATORS:
                indicators.append(
                    self._graph.apply(INDICATORS[operation.name], *operation.operands)
                )
            elif operation is not None and operation.name:
                unwatched = True
        indicators = list(dict.fromkeys(indicators))
        shapes = [jax.ShapeDtypeStruct((), float_type())] * len(indicators)
        return self._variant(indicators, shapes), unwatched

    def cut(self, early: tuple[int, ...]) -> tuple["Program", "Program"]:
        """Return the part that the `early` arguments and the first one decide, and the rest.

        That part gives a list, which the rest takes as one more argument.
        """
        others = tuple(set(range(1, len(self._arguments))) - set(early))
        late = self._downstream(others)
        read = {x.position for x in self._outputs if isinstance(x, Node)}
        for position in late & self._operations.keys():
            read.update(self._operations[position].sources())
        border = sorted(read & self._downstream(early) - late)
        return (
            self._variant(list(map(Node, border)), None),
            self._variant(self._outputs, self._shapes, border),
        )

    def __len__(self) -> int:
        return len(self._outputs)


@inspected
def _program(*args: Any, function: Callable, **options: Any) -> Program:
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    return Program(function, *shapes, **options)


def cost_of(*args: Any, function: Callable, backend: Backend) -> int:
    """Return the cost of `in_kernels` with these arguments."""
    fast_trig = backend.fast_trig and backend.cpu
    return _program(
        *args, function=function, max_size=MAX_SIZE, fast_trig=fast_trig
    ).cost()


def run_in_kernels(program: Program, args: tuple, backend: Backend) -> Any:
    if backend.merged or not backend.cpu:
        return program.run(*args, longest=_LONGEST)
    if backend.threaded:
        results = program.run(*jax.tree.map(fence, args), kernels="many")
        return jax.tree.map(fence, results)
    longest = _LONGEST if backend.final else _LONGEST_DIFFERENTIABLE
    longest = longest if backend.optimised else _LONGEST_UNOPTIMISED
    args = store(args, cotangents=True)
    return store(program.run(*args, kernels="few", longest=longest))


@compiled("function", "max_size", "early")
def in_kernels(
    *args: Any,
    function: Callable,
    backend: Backend,
    max_size: int = MAX_SIZE,
    early: tuple[int, ...] = (),
    prepared: list | None = None,
) -> Any:
    """Run `function(*args)` as scalar code. The cache lets a step's stages share its trace.

    With `early`, it takes two calls. The first gives what those arguments decide, and reads
    only the shapes of the later ones. Given that as `prepared`, the second does the rest.
    """
    fast_trig = backend.fast_trig and backend.cpu
    program = _program(*args, function=function, max_size=max_size, fast_trig=fast_trig)
    if not early:
        return run_in_kernels(program, args, backend)
    first, rest = program.cut(early)
    if prepared is None:
        return run_in_kernels(first, args, backend)
    if rest.cost() <= _CHEAP_TO_REPEAT:
        return rest.run(*args, prepared)
    return run_in_kernels(rest, (*args, prepared), backend)
