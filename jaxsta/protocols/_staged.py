"""This is a designed move on a machine that must first be made ready for it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._numerics import tree_where
from .._report import Rows
from ..compiler._cache import compiled, quick_jit
from ..formats import stored_as
from ..mechanics._equations import Input, Time
from ..mechanics._transfer import Transfer, end_states
from ..mechanics.model._drive import drive_times, lags, longest_delay
from ..mechanics.model._friction import PerContact
from ._base import (
    AbstractProtocol,
    Free,
    Motion,
    as_times,
    at_each_time,
    command_for,
    jumps_among,
)
from ._shapes import quintic
from ._table import Path

# What a staged move shows of the move within it.
_SHOWN = "certificate", "cost", "degree", "shape", "ramp_time"
# And if the move's commands are its own, at their own times.
_SHOWN_IF_ALIKE = "times", "inputs"


@stored_as("Ramp")
class Ramp(eqx.Module):
    """This changes the delivered input along a line, while friction holds the system.

    It is a quintic in time; or, if it `is_sharp`, what a constant command makes of the longest lag.
    """

    ends: Float[Array, "2 inputs"]
    length: Time
    is_sharp: bool = eqx.field(static=True)

    def command(self, transfer: Transfer, t: Time) -> Input:
        length = jnp.where(self.length > 0, self.length, 1.0)

        def delivered(t: Time) -> Input:
            progress = quintic(t / length)
            if self.is_sharp:
                lag = lags(transfer.system, transfer.num_inputs).max()
                lag = jnp.where(lag > 0, lag, 1.0)
                decay = jnp.where(
                    t < -lag, 0.0, -t / lag
                )  # Finite long before the ramp too.
                progress = jnp.expm1(decay) / jnp.expm1(-length / lag)
            return self.ends[0] + progress * (self.ends[1] - self.ends[0])

        return command_for(transfer, delivered, t)


@stored_as("Staging")
class Staging(NamedTuple):
    """This is what turns a transfer into one that a designer can serve."""

    # The run under the holding input while the first command is delayed, if that moves at all.
    wait: Path | None = None
    # The one way in which each contact is to slide, and the ramps before and after that.
    slip: PerContact | None = None
    lead: Ramp | None = None
    tail: Ramp | None = None
    # The inputs with which the move itself begins and ends, where they are not its holding ones.
    start_input: Input | None = None
    target_input: Input | None = None

    def lengths(self) -> tuple[Any, Any]:
        return tuple(x.length if x else 0.0 for x in (self.lead, self.tail))  # pyright: ignore[reportReturnType]

    def overhead(self, transfer: Transfer) -> Time:
        """Return what a protocol lasts beyond the move itself."""
        return sum(self.lengths()) + _skews(transfer).max()

    def inner(self, transfer: Transfer) -> Transfer:
        """Return the transfer of the move itself, which has no delay."""
        system = transfer.system._without("delay")._at(slip=self.slip)
        fields: dict = {"system": system}
        if self.slip is not None:
            fields |= {"start_input": None, "target_input": self.target_input}
        if self.wait is not None:
            fields |= {
                "system": system._at(epoch=self.wait.times[-1]),
                "start": self.wait.position[-1],
                "start_velocity": self.wait.velocity[-1],
                "start_input": self.start_input,
            }
        result = object.__new__(Transfer)
        vars(result).update(vars(transfer), **fields)
        return result


def _skews(transfer: Transfer) -> Float[Array, " channels"]:
    """Return how long each input's commands wait, so that all arrive together."""
    sizes = transfer.system, transfer.num_inputs
    return longest_delay(*sizes) - drive_times(sizes[0], "delay", sizes[1])


@stored_as("Staged")
class Staged(AbstractProtocol):
    """This is a designer's move, for a drive with a delay or against friction at rest.

    Inputs of a shorter delay are sent later, so that all arrive together. Where the input must
    first build up to break away, it ramps before the move, and back after it. `duration` counts
    those times. It has the attributes of the designer's usual result.
    """

    # With the user's transfer in place of its own, so that a file holds only that.
    _move: AbstractProtocol
    _staging: Staging
    duration: Time
    status: Int[Array, ""]

    @staticmethod
    def of(move: AbstractProtocol, transfer: Transfer, *rest: Any) -> "Staged":
        return Staged(eqx.tree_at(lambda x: x.transfer, move, transfer), *rest)  # pyright: ignore[reportCallIssue]

    @property
    def transfer(self) -> Transfer:
        return self._move.transfer

    def _own_move(self) -> Any:
        inner = self._staging.inner(self.transfer)
        return eqx.tree_at(lambda x: x.transfer, self._move, inner)

    def __getattr__(self, name: str) -> Any:
        if (
            name in _SHOWN
            or name in _SHOWN_IF_ALIKE
            and self._move.duration == self.duration
        ):
            return getattr(self._move, name)
        if name == "switch_times":
            return self._sent(self._move.switch_times)  # pyright: ignore[reportAttributeAccessIssue]
        raise AttributeError(
            f"A staged {type(vars(self).get('_move')).__name__} has no `{name}`."
        )

    def _sent(self, times: Array) -> Array:
        return jumps_among(self, _edges(self, times))

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        return self._sent(self._own_move().breakpoints)

    def segment_edges(self) -> Float[Array, " edges"]:
        return _edges(self, self._own_move().segment_edges())

    def command(self, state: PyTree, t: Time, segment: Time) -> Input:
        move, (_, _, lead, tail, *_) = self._own_move(), self._staging
        start = self._staging.lengths()[0]
        end = start + move.duration

        def unskewed(skew: Time) -> Input:
            own, inside = t - skew, segment - skew
            u = move.command(None, own - start, inside - start)
            if lead is None or tail is None:
                first = self._staging.start_input
                return jnp.where(
                    inside < 0, move.input(-1.0) if first is None else first, u
                )
            u = jnp.where(inside < start, lead.command(self.transfer, own), u)
            u = jnp.where(inside > end, tail.command(self.transfer, own - end), u)
            u = jnp.where(inside > end + tail.length, tail.ends[1], u)
            return jnp.where(inside < 0, lead.ends[0], u)

        found = list(map(unskewed, _skews(self.transfer)))
        return found[0] if len(found) == 1 else jnp.diag(jnp.stack(found))

    def input(self, t: Any) -> Float[Array, "*times inputs"]:
        return _evaluate(self, as_times(t), wants_input=True)

    def reference(self, t: Any) -> Motion:
        return _evaluate(self, as_times(t), wants_input=False)

    def avoids_kinks(self, state: PyTree) -> bool:
        return True

    def free_parameters(self) -> dict[str, Free]:
        return {}

    def _details(self) -> Rows:
        rows, (lead, tail) = self._move._details(), np.array(self._staging.lengths())
        if self._staging.slip is not None:
            ramps = f"; its input ramps for {lead:.4g} s before, and {tail:.4g} s after"
            rows = [*rows, ("friction", "slides one way" + ramps * bool(lead + tail))]
        return rows


@quick_jit
def _edges(staged: Staged, own: Array) -> Float[Array, " edges"]:
    lead, tail = staged._staging.lengths()
    end = lead + staged._move.duration
    edges = jnp.append(lead + own, jnp.array([0, lead, end, end + tail]))
    return (_skews(staged.transfer)[:, None] + edges[None]).ravel()


@compiled("wants_input")
def _evaluate(staged: Staged, t: Array, *, wants_input: bool) -> Any:
    transfer, staging = staged.transfer, staged._staging
    start = longest_delay(transfer.system, transfer.num_inputs) + staging.lengths()[0]

    def motion(t: Time) -> Motion:
        found = staged._own_move().reference(t - start)
        if staging.wait is None:
            return found
        q, v = end_states(transfer)[0]
        early = tree_where(t < 0, (q, v, 0 * q), staging.wait(jnp.clip(t, 0, start)))
        return tree_where(t < start, early, found)

    return at_each_time(
        (lambda t: staged.command(None, t, t)) if wants_input else motion, t
    )
