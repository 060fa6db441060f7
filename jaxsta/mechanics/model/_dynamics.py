"""This module says what the equations need of a system, and how its functions are called."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from equinox import AbstractVar
from jaxtyping import Array, Float, PyTree

from ..._arguments import float_type
from ..._module import AbstractValue
from ...compiler._function import Function
from ...compiler._sides import Sides


class AbstractDynamics(AbstractValue):
    """This is a system at one *moment*, which holds what its functions may read besides q, v and u.

    | entry | what it is | by default |
    |---|---|---|
    | time | that of a `schedule` | 0 |
    | segment | a time that picks the side of the schedule's kinks | the time |
    | arrival | the time at which the target is reached | 0 |
    | epoch | what is added to those three, for a move that begins late | 0 |
    | velocity, rate | the keywords of `actuation` | 0 |
    | noise | what is added to the input after a lag | 0 |
    | slip | the direction of each dry friction, or 0 for none | that of the velocity |

    A system keeps only the entries that it reads, so an ideal one has no code for any.
    """

    # By role: "lagrangian", and any other argument of `System` or `Drive` that is a function.
    _functions: AbstractVar[dict[str, Function]]
    # If there are gaps, and it is no function.
    _restitution: AbstractVar[Array | None]
    _moment: AbstractVar[dict[str, Any]]
    params: AbstractVar[PyTree]
    num_inputs: AbstractVar[int | None]
    coordinate_labels: AbstractVar[tuple[str, ...] | None]

    @abc.abstractmethod
    def _has(self, role: str) -> bool: ...

    @abc.abstractmethod
    def _at(self, **moment: Any) -> Self: ...

    @abc.abstractmethod
    def _values(self) -> PyTree:
        """Return the parameters as the functions see them, with any schedule applied."""

    @abc.abstractmethod
    def _call(self, role: str, *args: Array, sides: Sides | None = None) -> Array: ...

    def _parts(self) -> tuple[Callable, ...]:
        """List what wraps the mechanism to make the plant, innermost first."""
        return ()

    def _time(self, name: str = "time") -> Float[Array, ""]:
        return jnp.asarray(self._moment.get(name, 0.0), float_type())

    def _names(self, role: str, keyword: str) -> bool:
        """Tell whether the function of this role takes this keyword."""
        return role in self._functions and keyword in self._functions[role].keywords


class AbstractWrapper(AbstractDynamics):
    """This is a `system` whose functions are called in another way."""

    system: AbstractVar[AbstractDynamics]

    _functions = property(lambda self: self.system._functions)  # pyright: ignore[reportAssignmentType]
    _restitution = property(lambda self: self.system._restitution)  # pyright: ignore[reportAssignmentType]
    _moment = property(lambda self: self.system._moment)  # pyright: ignore[reportAssignmentType]
    params = property(lambda self: self.system.params)  # pyright: ignore[reportAssignmentType]
    num_inputs = property(lambda self: self.system.num_inputs)  # pyright: ignore[reportAssignmentType]
    coordinate_labels = property(lambda self: self.system.coordinate_labels)  # pyright: ignore[reportAssignmentType]

    def _has(self, role: str) -> bool:
        return self.system._has(role)

    def _at(self, **moment: Any) -> Self:
        system = self.system._at(**moment)
        return (
            self if system is self.system else dataclasses.replace(self, system=system)
        )

    def _values(self) -> PyTree:
        return self.system._values()

    def _parts(self) -> tuple[Callable, ...]:
        return self.system._parts()
