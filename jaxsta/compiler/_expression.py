"""This module defines a graph of scalar operations that simplifies itself as it is built.

Derivatives of a Lagrangian are full of zeros, ones and repeated terms. XLA keeps most
of them, because IEEE arithmetic forbids `0 * x = 0`; this graph drops them.
"""

import math
import operator
from collections.abc import Callable, Container, Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import lax

from ._kernels import fence, store


class Node(NamedTuple):
    """This is `factor` times the result of the graph's operation number `position`."""

    position: int
    factor: float = 1.0


# A `Node`, or a constant.
Entry = Any


# "few" gives a kernel to the sines and the like, and one to the rest; "many" gives one to
# each shared value that takes some work; None leaves it to XLA.
Kernels = Literal["few", "many"] | None

# Work, in multiplications, beyond which storing a shared value beats repeating it.
_WORTH_STORING = 10
# A factor beyond this, either way, is applied at once. Left pending, it could let the
# bare product of two values overflow where the true one does not.
_LARGEST_FACTOR = 2.0**12


class _Operation(NamedTuple):
    function: Callable
    operands: Sequence[Entry]
    # The primitive's name, or "" where it is known to be smooth.
    name: str
    cost: int
    # Whether it is a sum, a product or a wave, from which no narrow feature can be made.
    is_gentle: bool = False

    def sources(self) -> list[int]:
        return [x.position for x in self.operands if isinstance(x, Node)]


_GIVEN = _Operation(lambda: None, (), "", 0)


def _contents(x: np.ndarray) -> tuple:
    return x.shape, x.dtype, x.tobytes()


def _reciprocal(x: Any) -> Any:
    return 1.0 / x


def _store_both_ways(values: list) -> list:
    return store(store(values, cotangents=True))


def _stretches(
    operations: dict[int, _Operation],
    outputs: Sequence[Entry],
    done: Container[Node],
    longest: float,
) -> list[tuple[list[Node], list[Node]]]:
    """Cut long code in parts, and give all but the last, each with those of its results that are
    read later.
    """
    order = [p for p, x in operations.items() if x.cost and Node(p) not in done]
    count = math.ceil(len(order) / longest)
    last_read = {s: p for p, x in operations.items() for s in x.sources()}
    last_read |= {x.position: math.inf for x in outputs if isinstance(x, Node)}
    parts = [x.tolist() for x in np.array_split(order, max(count, 1))[:-1]]
    return [
        (list(map(Node, part)), [Node(p) for p in part if last_read[p] > part[-1]])
        for part in parts
    ]


class Graph:
    """A graph holds operations in the order they were asked for, each stored once."""

    def __init__(self) -> None:
        self._operations: list[_Operation] = []
        self._known: dict[Hashable, Node] = {}
        self._quotients: dict[Node, tuple[Entry, Entry]] = {}

    def apply(
        self,
        function: Callable,
        *operands: Entry,
        key: Hashable = None,
        name: str = "",
        cost: int = 1,
        is_gentle: bool = False,
    ) -> Node:
        """Record a call. `key` identifies the function when it is a fresh closure.

        `cost` is 0 for whatever is not arithmetic on scalars.
        """
        is_gentle |= function in (lax.add, lax.sub, lax.mul, operator.mul)
        names = tuple(
            x if isinstance(x, Node) else _contents(np.asarray(x)) for x in operands
        )
        identity = (function if key is None else key, name, names)
        if identity not in self._known:
            self._known[identity] = Node(len(self._operations))
            self._operations.append(
                _Operation(function, operands, name, cost, is_gentle)
            )
        return self._known[identity]

    def _scaled(self, position: int, factor: float) -> Node:
        if 1 / _LARGEST_FACTOR <= abs(factor) <= _LARGEST_FACTOR:
            return Node(position, factor)
        return self.apply(operator.mul, Node(position), factor)

    def multiply(self, a: Entry, b: Entry) -> Entry:
        if not isinstance(a, Node):
            a, b = b, a
        if not isinstance(a, Node):
            return a * b
        if not isinstance(b, Node):
            return b if b == 0 else self._scaled(a.position, a.factor * float(b))
        low, high = sorted((a.position, b.position))
        product = self.apply(lax.mul, Node(low), Node(high))
        return self._scaled(product.position, a.factor * b.factor)

    def add(self, a: Entry, b: Entry) -> Entry:
        if not isinstance(a, Node):
            a, b = b, a
        if not isinstance(a, Node):
            return a + b
        if not isinstance(b, Node):
            return a if b == 0 else self.apply(lax.add, a, b)
        a, b = sorted((a, b))
        if a.position == b.position and a.factor + b.factor != 0:
            return self._scaled(a.position, a.factor + b.factor)
        if abs(a.factor) == abs(b.factor):
            operation = lax.add if a.factor == b.factor else lax.sub
            total = self.apply(operation, Node(a.position), Node(b.position))
            return Node(total.position, a.factor)
        return self.apply(lax.add, a, b)

    def subtract(self, a: Entry, b: Entry) -> Entry:
        return self.add(a, self.negate(b))

    def negate(self, a: Entry) -> Entry:
        return Node(a.position, -a.factor) if isinstance(a, Node) else -a

    def divide(self, a: Entry, b: Entry) -> Entry:
        # One reciprocal serves every division by `b`, and can leave the time loop.
        if not isinstance(b, Node):
            return self.multiply(a, 1 / b) if isinstance(a, Node) else a / b
        inverse = self.apply(_reciprocal, Node(b.position))
        result = self.multiply(a, Node(inverse.position, 1 / b.factor))
        if isinstance(result, Node):
            self._quotients[result] = a, b
        return result

    def exact(self, x: Entry) -> Entry:
        """Work out `x` by a true division if it is a quotient, for where its last bit decides."""
        if isinstance(x, Node) and x in self._quotients:
            return self.apply(lax.div, *self._quotients[x])
        return x

    def needed(
        self, outputs: Sequence[Entry], given: Container[int] = ()
    ) -> dict[int, _Operation]:
        """Return the operations from the `given` positions to `outputs`, in order, by position."""
        live = {x.position for x in outputs if isinstance(x, Node)}
        operation = lambda i: _GIVEN if i in given else self._operations[i]
        for position in reversed(range(len(self._operations))):
            if position in live:
                live.update(operation(position).sources())
        return {position: operation(position) for position in sorted(live)}

    def _worth_storing(
        self, outputs: Sequence[Entry], given: Container[int]
    ) -> set[int]:
        """Return the shared values that XLA would otherwise recompute in several kernels."""
        operations = self.needed(outputs, given)
        ends = {x.position for x in outputs if isinstance(x, Node)}
        users: dict[int, set[int]] = {position: set() for position in operations}
        for position, operation in operations.items():
            for source in operation.sources():
                users[source].add(position)

        stored, work = set(), {}
        for position, operation in operations.items():
            upstream = (work[s] for s in operation.sources() if s not in stored)
            work[position] = {position}.union(*upstream) if operation.cost else set()
            shared = len(users[position]) + (position in ends) > 1
            cost = sum(operations[p].cost for p in work[position])
            if shared and cost >= _WORTH_STORING:
                stored.add(position)

        kernels: dict[int, set[int]] = {}
        for position in reversed(operations):
            readers = {position} & ends
            readers = readers.union(*(kernels[user] for user in users[position]))
            if len(readers) < 2:
                stored.discard(position)
            kernels[position] = {position} if position in stored else readers
        return stored

    def evaluate(
        self,
        outputs: Sequence[Entry],
        kernels: Kernels,
        given: dict[int, Any],
        longest: float,
    ) -> list[Any]:
        """Run the needed operations with JAX, in kernels of at most the `longest`."""
        values = {Node(position): x for position, x in given.items()}
        fenced = self._worth_storing(outputs, given) if kernels == "many" else set()

        def read(entry: Entry) -> Any:
            if not isinstance(entry, Node):
                return entry
            if entry not in values:
                values[entry] = entry.factor * values[Node(entry.position)]
            return values[entry]

        def run(wanted: Sequence[Entry]) -> None:
            for position, operation in self.needed(wanted, given).items():
                if Node(position) not in values:
                    value = operation.function(*map(read, operation.operands))
                    values[Node(position)] = (
                        fence(value) if position in fenced else value
                    )

        needed = self.needed(outputs, given)
        if kernels == "few":
            costly = [Node(p) for p, x in needed.items() if x.cost > 1]
            run(costly)
            values.update(zip(costly, store([values[x] for x in costly])))
        if longest < math.inf:
            keep = _store_both_ways if kernels == "few" else lax.optimization_barrier
            for stretch, live in _stretches(needed, outputs, values, longest):
                run(stretch)
                values.update(zip(live, keep([values[x] for x in live])))
        run(outputs)
        return [read(entry) for entry in outputs]
