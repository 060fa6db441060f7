"""An observable reduces a run to a few numbers, step by step."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...compiler._function import Function
from ._dense import DenseStep, larger


class AbstractObservable(eqx.Module):
    """This is the base of an observable. It needs only `over`, if the steps' values add up."""

    @abc.abstractmethod
    def over(self, step: DenseStep) -> PyTree:
        """Return what to keep of one step: a number, an array, or a pytree of them."""

    def combine(self, earlier: PyTree, later: PyTree) -> PyTree:
        """Join what was kept of two stretches of a run, one after the other."""
        return jax.tree.map(jnp.add, earlier, later)

    def result(self, whole: PyTree) -> Array:
        """Make a number or an array of what was kept of the whole run."""
        return whole

    def _is_additive(self) -> bool:
        return type(self).combine is AbstractObservable.combine


class AbstractOfFunction(AbstractObservable):
    f: Function

    def __init__(self, f: Callable):
        if not callable(f):
            raise TypeError(
                f"`f` must be a function of (q, v, u, p), but got {f!r:.80}."
            )
        self.f = f if isinstance(f, Function) else Function.of(f)


class Peak(AbstractOfFunction):
    """This observes the largest value of `f(q, v, u, p)`, or of each of its entries.

    `u` is what the plant feels, and `p` the member's own parameters. It holds between steps too.
    """

    def over(self, step: DenseStep) -> Array:
        return step.largest(self.f)

    def combine(self, earlier: Array, later: Array) -> Array:
        return larger(earlier, later)


class Integral(AbstractOfFunction):
    """This observes the integral of `f(q, v, u, p)` over the run's time."""

    def over(self, step: DenseStep) -> Array:
        return step.integral(self.f)


class Final(AbstractOfFunction):
    """This observes the last value of `f(q, v, u, p)`."""

    def over(self, step: DenseStep) -> Array:
        return self.f(*step.at(1.0))

    def combine(self, earlier: Array, later: Array) -> Array:
        return later
