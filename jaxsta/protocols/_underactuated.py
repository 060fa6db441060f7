"""This module provides the shortcut of a system whose motion cannot be prescribed, and so its
inputs are.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._report import Rows
from ..formats import stored_as
from ..mechanics._equations import Input, Time
from ..mechanics._transfer import Transfer, bounds
from ._base import after_the_move, saturate
from ._shapes import input_series
from ._table import AbstractWithPath, Path


@stored_as("PolynomialInput")
class PolynomialInput(eqx.Module):
    """This is the line between two holding inputs, plus basis functions that leave its
    ends alone.
    """

    holding: Float[Array, "2 inputs"]
    terms: Float[Array, "degree-1 inputs"]

    def __call__(self, s: Float[Array, ""]) -> Input:
        first, last = self.holding
        return first * (1 - s) + last * s + input_series(self.terms, s)

    def clipped(self, transfer: Transfer, s: Float[Array, ""]) -> Input:
        return saturate(self(s), *bounds(transfer, "input"))


@stored_as("UnderactuatedShortcut")
class UnderactuatedShortcut(AbstractWithPath):
    """This is a smooth move with fewer inputs than coordinates.

    Made by `shortcut`, `fastest_shortcut` and `robust_shortcut`. Each input is a polynomial
    of `degree` in time, and is the holding input at both ends. The reference is its run.
    """

    transfer: Transfer
    duration: Time
    _polynomial: PolynomialInput
    path: Path
    status: Int[Array, ""]

    @property
    def degree(self) -> int:
        return self._polynomial.terms.shape[-2] + 1

    @property
    def holding(self) -> Float[Array, "2 inputs"]:
        return self._polynomial.holding

    def command(self, state: PyTree, t: Time, segment: Time) -> Input:
        s = jnp.where(segment > self.duration, 1.0, t / self.duration)
        u = self._polynomial.clipped(self.transfer, s)
        if not self.transfer.system._has("schedule"):
            return u
        return jnp.where(
            segment > self.duration, after_the_move(self.transfer, u, t, segment), u
        )

    def _details(self) -> Rows:
        return [("inputs", f"polynomials of degree {self.degree}")]
