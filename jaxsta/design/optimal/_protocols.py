"""This module provides the protocols that the solver returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arguments import has_tracer
from ..._report import Rows
from ...formats import stored_as
from ...mechanics._transfer import Transfer
from ...protocols._base import distinct_times
from ...protocols._table import AbstractTable, Path, Spline
from .transcription import Plan
from .verification._certificate import Certificate

# A switch changes an input by more than this fraction of its range, and ends or begins as near to
# the range's edge.
_SWITCH = 0.01


def _is_switch(inputs: Array) -> Bool[Array, "*batch edges"]:
    lib: Any = jnp if has_tracer(inputs) else np
    u = lib.asarray(inputs)
    low, high = u.min(axis=-2, keepdims=True), u.max(axis=-2, keepdims=True)
    least = _SWITCH * (high - low)
    at_an_edge = (u < low + least) | (u > high - least)
    jumps = abs(lib.diff(u, axis=-2)) > least
    return (jumps & (at_an_edge[..., 1:, :] | at_an_edge[..., :-1, :])).any(axis=-1)


class AbstractOptimal(AbstractTable):
    """An optimum has `inputs`, held between `times`, or, given one for each time,
    joined by lines.
    """

    transfer: Transfer
    times: Float[Array, " points"]
    inputs: Float[Array, "rows inputs"]
    holding: Float[Array, "2 inputs"]
    path: Path | Spline
    certificate: Certificate
    status: Int[Array, ""]
    # What `guess=` starts from.
    _plan: Plan
    _substeps: int = eqx.field(static=True)

    def _details(self) -> Rows:
        return self.certificate._rows() or []


@stored_as("TimeOptimal")
class TimeOptimal(AbstractOptimal):
    """This is the result of `time_optimal`.

    Its `inputs` are held between `times`. Where they must be continuous, or follow the
    motion, there is one for each time, and they are joined by lines. For a robot they are
    joined by the inverse dynamics, which only `input(t)` gives.
    """

    @property
    def switch_times(self) -> Float[Array, " switches"]:
        """Tell when any input jumps onto a limit or off one.

        The small steps by which held inputs follow a curve are only `breakpoints`. Under tracing
        it is padded with the duration.
        """
        if isinstance(self.path, Spline) or not self._is_held():
            return self.breakpoints
        edges: Any = self.segment_edges()
        edges = edges if has_tracer(edges) else np.asarray(edges)
        return distinct_times(edges * _is_switch(self.inputs), self.duration)


@stored_as("Optimal")
class Optimal(AbstractOptimal):
    """This is the result of `optimal`: `inputs` at `times`, joined by lines, and their `cost`."""

    cost: Float[Array, ""]

    def _details(self) -> Rows:
        return [("cost", f"{float(self.cost):.7g}"), *super()._details()]
