"""This module provides the protocols that the solver returns."""

import equinox as eqx
from jaxtyping import Array, Float, Int

from ..._report import Rows
from ...formats import stored_as
from ...mechanics._transfer import Transfer
from ...protocols._table import AbstractTable, Path, Spline
from ._certificate import Certificate
from .transcription import Plan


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
        """Tell when any input jumps; under tracing, padded with the duration."""
        return self.breakpoints


@stored_as("Optimal")
class Optimal(AbstractOptimal):
    """This is the result of `optimal`: `inputs` at `times`, joined by lines, and their `cost`."""

    cost: Float[Array, ""]

    def _details(self) -> Rows:
        return [("cost", f"{float(self.cost):.7g}"), *super()._details()]
