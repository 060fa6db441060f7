"""An output is a named value that each run gives, and a reducer summarises it over many runs.

Outputs travel as one dict, from `_errors.py` to results, summaries, checkpoints and files.
"""

import functools
import warnings
from collections.abc import Iterable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._arguments import float_type, has_tracer
from ..._report import AbstractReport, Rows
from ...mechanics._transfer import Transfer
from ..integration import ONLY_THE_END, Wanted
from ..observables import shapes_of
from ._moments import MomentsReducer
from ._statistics import StatisticsReducer


class Reducer(Protocol):
    """A reducer summarises one output of the `counted` members, in fixed memory."""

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
# The states at a sweep's `times`.
PATHS = ("position", "velocity")
# Before an observable's name: its value, and whether a sound run left that undefined.
OBSERVED, UNDEFINED = "observed:", "undefined:"
_COUNT, _MOMENTS = CountReducer(), MomentsReducer()


def reducer_of(name: str, replicates: int = 0) -> Reducer:
    """Choose an output's reducer, for members that take turns among so many `replicates`."""
    if name == "trapped" or name.startswith(UNDEFINED):
        return _COUNT
    return _MOMENTS if name in PATHS else StatisticsReducer(replicates)


def counted_in(name: str, ok: Any, every: Any) -> Any:
    """Tell which members an output's summary is of. An undefined observable fails its member."""
    return every if name.startswith(UNDEFINED) else every & ok


def blank_outputs(
    size: int, transfer: Transfer, xp: Any, wanted: Wanted = ONLY_THE_END
) -> dict[str, Any]:
    """Make zeros, by NumPy or by JAX, for each output that these runs have."""
    shapes: dict = dict.fromkeys(ERRORS, ())
    flags = ["trapped"] if transfer.system._has("trapped") else []
    for name, x in wanted.observables.items():
        shapes[OBSERVED + name] = shapes_of(x, transfer)[1]
        flags.append(UNDEFINED + name)
    if wanted.rows is not None:
        shapes |= dict.fromkeys(PATHS, (wanted.times, transfer.num_coordinates))
    reals = {k: xp.zeros((size, *x), float_type()) for k, x in shapes.items()}
    return reals | {name: xp.zeros(size, bool) for name in flags}


def with_prefix(prefix: str, outputs: dict[str, Any]) -> dict[str, Any]:
    return {
        k.removeprefix(prefix): x for k, x in outputs.items() if k.startswith(prefix)
    }


def observed_outputs(observed: dict[str, Array], ok: Array) -> dict[str, Array]:
    """Name the observables of the members that are `ok` or not, and flag those not defined."""
    outputs = {}
    for name, x in observed.items():
        is_finite = jnp.isfinite(x).all(axis=tuple(range(ok.ndim, x.ndim)))
        outputs |= {OBSERVED + name: x, UNDEFINED + name: ok & ~is_finite}
    return outputs


def if_defined(ok: Any, outputs: dict[str, Any]) -> Any:
    """Tell whether a member is `ok` and has a value for each observable."""
    flags = with_prefix(UNDEFINED, outputs).values()
    return functools.reduce(lambda ok, is_undefined: ok & ~is_undefined, flags, ok)


def undefined_rows(outputs: dict[str, Any]) -> Rows:
    counts = {k: int(np.sum(x)) for k, x in with_prefix(UNDEFINED, outputs).items()}
    text = "is NaN or infinite in {:,} of the runs, which count as failed"
    return [(name, text.format(count)) for name, count in counts.items() if count]


def warn_if_undefined(outputs: dict[str, Any]) -> bool:
    rows = [] if has_tracer(outputs) else undefined_rows(outputs)
    for name, text in rows:
        warnings.warn(f"The observable {name!r} {text}.", RuntimeWarning, stacklevel=4)
    return bool(rows)


def output(name: str) -> Any:
    return property(lambda self: self._outputs.get(name))


class AbstractWithOutputs(AbstractReport):
    """A result shows its outputs as attributes. One that it was saved without is None."""

    energy_error = output("energy_error")
    state_error = output("state_error")
    scaled_error = output("scaled_error")
    excitation = output("excitation")
    trapped = output("trapped")

    @property
    def observed(self) -> dict[str, Any]:
        """Return what each observable of `observe` gave, by its name."""
        return with_prefix(OBSERVED, self._outputs)  # pyright: ignore[reportAttributeAccessIssue]
