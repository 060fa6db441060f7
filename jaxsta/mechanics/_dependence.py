"""Tell, by its formula, what a parameter of a system enters."""

from collections.abc import Callable

from jaxtyping import Array

from ..compiler._cache import inspected
from ..compiler._program import Program
from . import _equations as equations
from ._equations import Vector
from ._stops import gaps
from ._system import System
from .model._drive import DRIVE_TIMES, has_drive
from .model._params import (
    named_parameters,
    with_parameter,
)


def _reads(equation: Callable, name: str, system: System, *state: Vector) -> bool:
    """Tell whether, by its formula, an equation depends on the parameter of this name."""

    def varied(value: Array, system: System, *state: Vector) -> Array:
        params = with_parameter(system.params, name, value)
        return equation(system._with_params(params), *state)

    return Program(varied, named_parameters(system.params)[name], system, *state).reads(
        0
    )


@inspected
def is_in_momentum(system: System, q: Vector, *, name: str) -> bool:
    equation = (
        equations.mass_matrix if equations.tree_of(system) else equations.momentum
    )
    return _reads(equation, name, system, q, q)


@inspected
def moves_a_stop(system: System, q: Vector, *, name: str) -> bool:
    return system._has("gaps") and _reads(gaps, name, system, q)


@inspected
def drive_reads(system: System, *, name: str) -> bool:
    times = lambda x: [x._call(role) for role in DRIVE_TIMES if x._has(role)]
    return has_drive(system) and _reads(times, name, system)


@inspected
def is_overwritten(system: System, *, name: str) -> bool:
    return system._has("schedule") and not _reads(lambda x: x._values(), name, system)
