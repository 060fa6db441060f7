"""An output is a named value that each run gives, and a reducer summarises it over many runs.

Outputs travel as one dict, from `_errors.py` to results, summaries, checkpoints and files.
"""

from collections.abc import Iterable
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..._report import AbstractReport
from ...mechanics._system import System
from ._statistics import StatisticsReducer


class Reducer(Protocol):
    """A reducer summarises one output of the `counted` members, in fixed memory."""

    dtype: Any

    def reduce(self, values: np.ndarray, counted: np.ndarray, members: Any) -> Any:
        """Summarise, on the host, the members with these numbers."""

    def tally(self, values: Array, counted: Array) -> PyTree:
        """Do the same on a device, into arrays of fixed shape."""

    def from_tally(self, tally: PyTree, first: int) -> Any:
        """Make a summary of a tally of the members from number `first` on."""

    def merge(self, parts: Iterable) -> Any:
        """Combine the summaries of disjoint sets of members."""

    def of_fixed_size(self, x: Any) -> Any:
        """Pad a summary to one shape, for passing between processes."""


class CountReducer:
    """This reduces flags to the number that are set."""

    dtype = bool

    def reduce(
        self, values: np.ndarray, counted: np.ndarray, members: Any
    ) -> np.ndarray:
        return np.asarray(self.tally(values, counted))

    def tally(self, values: Any, counted: Any) -> Any:
        return (values & counted).sum()

    def from_tally(self, tally: np.ndarray, first: int) -> np.ndarray:
        return tally

    def merge(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        return np.asarray(sum(parts))

    def of_fixed_size(self, x: np.ndarray) -> np.ndarray:
        return x


# These outputs tell how far a run ends from its target, and so may be minimised.
ERRORS = ("energy_error", "state_error", "scaled_error", "excitation")
REDUCERS: dict[str, Reducer] = dict.fromkeys(ERRORS, StatisticsReducer())
REDUCERS["trapped"] = CountReducer()


def blank_outputs(size: int, system: System, xp: Any) -> dict[str, Any]:
    """Make zeros, by NumPy or by JAX, for each output that this system's runs have."""
    names = [x for x in REDUCERS if x != "trapped" or system._has("trapped")]
    dtype = lambda name: jax.dtypes.canonicalize_dtype(REDUCERS[name].dtype)
    return {name: xp.zeros(size, dtype(name)) for name in names}


def _output(name: str) -> Any:
    return property(lambda self: self._outputs.get(name))


class AbstractWithOutputs(AbstractReport):
    """A result shows its outputs as attributes. One that it was saved without is None."""

    energy_error = _output("energy_error")
    state_error = _output("state_error")
    scaled_error = _output("scaled_error")
    excitation = _output("excitation")
    trapped = _output("trapped")
