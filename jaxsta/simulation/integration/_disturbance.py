"""This module provides all the noise that one member feels, step by step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._arguments import float_type
from ...compiler._backend import Backend
from ...compiler._scalars import Scalars, join
from ...compiler._sides import Sides
from ...mechanics._bath import InBath
from ...mechanics._system import System
from ...mechanics._transfer import Transfer
from ...mechanics.model._dynamics import AbstractDynamics, AbstractWrapper
from ...mechanics.model._params import named_parameters, parameter_name
from ..ensembles import ON_PARAMETER, Members, WhiteNoise, enters_linearly
from ._timetable import Step


def _by_parameter(values: dict, params: PyTree, combine: Callable) -> PyTree:
    """Combine each parameter with its noise among `values`, which may be None."""

    def one(path: tuple, x: Any) -> Any:
        noise = values.get(ON_PARAMETER + parameter_name(path))
        return combine(x, noise if is_split(x) else join(noise))

    is_split = lambda x: isinstance(x, Scalars)
    return jax.tree.map_with_path(one, params, is_leaf=is_split)


class ToFirstOrder(AbstractWrapper):
    """This is a system that is linearised in white noises, whose squares have no limit.

    The input that it is given has its noise in it already.
    """

    system: System
    noises: dict[str, Any]

    def _call(self, role: str, *args: Array, sides: Sides | None = None) -> Array:
        change = lambda x, noise: jnp.zeros_like(x) if noise is None else noise
        changes = _by_parameter(self.noises, self.params, change)
        on_input = self.noises.get("input_noise") if role == "actuation" else None

        def call(size: Array) -> Array:
            own = (
                args if on_input is None else (args[0], args[1] + (size - 1) * on_input)
            )
            params = jax.tree.map(lambda x, dx: x + size * dx, self.params, changes)
            return (
                self.system._with_params(params)
                ._call(role, *own, sides=sides)
                .astype(size.dtype)
            )

        if on_input is None and self.noises.keys() == {"input_noise"}:
            return self.system._call(role, *args, sides=sides)
        zero = jnp.zeros((), float_type())
        return jnp.add(*jax.jvp(call, (zero,), (zero + 1,)))


class Felt(NamedTuple):
    """These are the noise's values during a step, by name."""

    values: dict[str, Scalars]
    # The names of those that act only to first order.
    white: tuple[str, ...] = ()

    def input(self, u: Scalars) -> Scalars:
        noise = self.values.get("input_noise")
        return u if noise is None else jax.tree.map(jnp.add, u, noise)

    def varies_system(self) -> bool:
        return any(name.startswith(ON_PARAMETER) for name in self.values)

    def true_system(self, system: System) -> System:
        """Return the system with its parameters' noises, but for the white ones."""
        values = {k: x for k, x in self.values.items() if k not in self.white}
        add = lambda x, noise: x if noise is None else jax.tree.map(jnp.add, x, noise)
        return system._with_params(_by_parameter(values, system.params, add))

    def dynamics(self, system: System) -> AbstractDynamics:
        found: Any = self.true_system(system)
        if system._has("lag"):
            found = found._at(noise=self.values.get("input_noise"))
        if self.white:
            found = ToFirstOrder(found, {x: self.values[x] for x in self.white})  # pyright: ignore
        kicks = self.values.get("bath")
        return found if kicks is None else InBath(found, kicks)  # pyright: ignore


class Disturbance:
    def __init__(
        self, member: Members, transfer: Transfer, backend: Backend, may_branch: bool
    ):
        parameters = named_parameters(transfer.system.params)
        shapes = {ON_PARAMETER + name: x.shape for name, x in parameters.items()}
        shapes |= {"input_noise": (transfer.num_inputs,), "bath": transfer.start.shape}
        self._signals = {
            name: member.signal(name, shape, may_branch)
            for name, shape in shapes.items()
            if member.has(name)
        }
        white = [k for k, x in member.noises().items() if isinstance(x, WhiteNoise)]
        is_linear = lambda x: (
            x == "bath" or x == "input_noise" and enters_linearly(transfer)
        )
        self._white = tuple(x for x in white if not is_linear(x))
        self._store = backend.store
        self.memory = {
            name: (x.spare, x.memory and self._store(x.memory[1]))
            for name, x in self._signals.items()
        }

    def during(self, step: Step, memory: PyTree) -> tuple[PyTree, Felt]:
        later, values, is_new = {}, {}, step.is_new_hold
        moved = lambda kept, last, fresh: jnp.where(is_new, kept * last + fresh, last)
        for name, signal in self._signals.items():
            spare, last = memory[name]
            spare, value = signal.draw(spare, step.hold, is_new)
            if signal.memory:
                value = jax.tree.map(moved, signal.memory[0], last, value)
            values[name] = self._store(value)
            later[name] = spare, signal.memory and values[name]
        return later, Felt(values, self._white)
