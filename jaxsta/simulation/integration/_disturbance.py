"""This module provides all the noise that one member feels, step by step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ...compiler._backend import Backend
from ...compiler._scalars import Scalars, join
from ...mechanics._bath import InBath
from ...mechanics._equations import AbstractDynamics
from ...mechanics._params import named_parameters, parameter_name
from ...mechanics._system import System
from ...mechanics._transfer import Transfer
from ..ensembles import ON_PARAMETER, Members
from ._timetable import Step


class Felt(NamedTuple):
    """These are the noise's values during a step, by name."""

    values: dict[str, Scalars]

    def input(self, u: Scalars) -> Scalars:
        noise = self.values.get("input_noise")
        return u if noise is None else jax.tree.map(jnp.add, u, noise)

    def varies_system(self) -> bool:
        return any(name.startswith(ON_PARAMETER) for name in self.values)

    def true_system(self, system: System) -> System:
        def noisy(path: tuple, x: Any) -> Any:
            noise = self.values.get(ON_PARAMETER + parameter_name(path))
            if noise is None:
                return x
            return jax.tree.map(jnp.add, x, noise if is_split(x) else join(noise))

        is_split = lambda x: isinstance(x, Scalars)
        params = jax.tree.map_with_path(noisy, system.params, is_leaf=is_split)
        return system._with_params(params)

    def dynamics(self, system: System) -> AbstractDynamics:
        kicks, system = self.values.get("bath"), self.true_system(system)
        return system if kicks is None else InBath(system, kicks)  # pyright: ignore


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
        return later, Felt(values)
