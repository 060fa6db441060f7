"""Check observables against a move, and fix the traces of their code."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._arguments import float_type
from ...compiler._cache import inspected
from ...compiler._function import Function, call_traced
from ...compiler._scalars import SMALL
from ...mechanics._transfer import Transfer
from ._dense import DenseStep, blank_step
from ._observables import AbstractObservable, Final, Integral, Peak

Observables: TypeAlias = dict[str, AbstractObservable]


class _AsTraced(AbstractObservable):
    """This stands in for a user's own observable in compiled code."""

    functions: tuple[Function, Function, Function]
    adds: bool = eqx.field(static=True)

    def over(self, step: DenseStep) -> PyTree:
        return self.functions[0](dataclasses.replace(step, _is_long=True))

    def combine(self, earlier: PyTree, later: PyTree) -> PyTree:
        return self.functions[1](earlier, later)

    def result(self, whole: PyTree) -> Array:
        return self.functions[2](whole)

    def _is_additive(self) -> bool:
        return self.adds


def _step_of(transfer: Transfer) -> DenseStep:
    q, u = (
        np.zeros(x, float_type())
        for x in (transfer.num_coordinates, transfer.num_inputs)
    )
    return blank_step(q, u, transfer.system)


def as_real(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, float_type()), tree)


@inspected
def _shapes(observable: AbstractObservable, step: DenseStep) -> tuple[PyTree, tuple]:
    kept = as_real(observable.over(step))
    like = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), kept)
    return like, jnp.shape(observable.result(kept))


def shapes_of(
    observable: AbstractObservable, transfer: Transfer
) -> tuple[PyTree, tuple]:
    """Return zeros like what it keeps of a step, and the shape of its result."""
    return _shapes(observable, _step_of(transfer))


def exercised(observable: AbstractObservable, transfer: Transfer) -> Array:
    """Call each of its methods, so that a trace holds all its code."""
    kept = as_real(observable.over(jax.tree.map(jnp.asarray, _step_of(transfer))))
    return observable.result(observable.combine(kept, kept))


@inspected
def _type_of(f: Function, *args: Any) -> Any:
    found = f(*args)
    is_array = found is None or isinstance(found, jax.Array | np.ndarray | int | float)
    return jax.typeof(call_traced("f", f, *args)) if is_array else type(found)


def _check(f: Function, *args: Any) -> None:
    try:
        found = _type_of(f, *args)
    except jax.errors.JAXTypeError:
        call_traced("f", f, *args)  # This explains it.
        raise
    if isinstance(found, type):
        raise TypeError(
            f"it gives a {found.__name__}, and not a number or an array. Use jnp.stack, or "
            "an observable for each part."
        )
    if jnp.issubdtype(found.dtype, jnp.complexfloating):
        raise TypeError(
            "it gives complex numbers. Take their real part, or their size."
        )
    if not 0 < math.prod(found.shape) <= SMALL:
        raise ValueError(
            f"it has the shape {found.shape}, but must have from 1 to {SMALL} entries. For "
            "whole paths, give `times`."
        )


def _traced(observable: Any, transfer: Transfer) -> AbstractObservable:
    step = _step_of(transfer)
    if isinstance(observable, _AsTraced):
        return observable
    if type(observable) in (Peak, Integral, Final):
        q, u = step._coefficients[0][0], step._limits[0]
        arguments = q, q, u, transfer.system.params
        _check(f := observable.f.used_on(*arguments), *arguments)
        return observable if f is observable.f else type(observable)(f)
    traced = lambda f, *args: Function.of(lambda *x: f(*x)).used_on(*args)
    over = traced(lambda step: as_real(observable.over(step)), step)
    kept = jax.tree.map(
        lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(over, step)
    )
    joined = lambda *both: as_real(observable.combine(*both))
    combine, result = traced(joined, kept, kept), traced(observable.result, kept)
    shapes = functools.partial(jax.tree.map, lambda x: x.shape)
    if shapes(found := jax.eval_shape(combine, kept, kept)) != shapes(kept):
        raise ValueError(
            f"its `combine` gives the shapes {shapes(found)}, but must give those of its "
            f"`over`, {shapes(kept)}."
        )
    _check(result, kept)
    return _AsTraced((over, combine, result), observable._is_additive())


def as_observable(
    name: str, observable: Any, transfer: Transfer, is_scalar: bool = False
) -> AbstractObservable:
    """Return it ready for compiled code. A fault is reported under the argument's `name`."""
    if not isinstance(observable, AbstractObservable):
        hint = " Wrap a function, as in sta.Peak(f)." * isinstance(observable, Callable)
        raise TypeError(
            f"`{name}` must be a sta.Peak, Integral, Final or another observable, but got "
            f"{observable!r:.80}.{hint}"
        )
    try:
        found = _traced(observable, transfer)
    except (TypeError, ValueError, LookupError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"The observable `{name}` cannot be worked out from (q, v, u, p): {error}"
        ) from error
    if is_scalar and math.prod(shape := shapes_of(found, transfer)[1]) != 1:
        raise ValueError(
            f"The observable `{name}` must give one number, but has the shape {shape}. Pick "
            "an entry, or reduce them inside its function."
        )
    return found


def as_observables(observe: Any, transfer: Transfer) -> Observables:
    observe = {} if observe is None else observe
    if not (isinstance(observe, Mapping) and all(isinstance(x, str) for x in observe)):
        raise TypeError(
            '`observe` must be a dict from names to observables, such as {"swing": '
            f"sta.Peak(lambda q, v, u, p: abs(q[1]))}}, but got {observe!r:.80}."
        )
    return {
        k: as_observable(f"observe[{k!r}]", x, transfer) for k, x in observe.items()
    }
