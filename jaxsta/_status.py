"""This module defines how a design says that it failed."""

import enum

from jaxtyping import Array, ArrayLike, Int

from ._arrays import xp


class DesignError(RuntimeError):
    """This error reports a well-formed request that cannot be met."""


class Status(enum.IntEnum):
    """These are the values of a design's `status`; `Status(int(design.status))` names one.

    Attributes:
        OK: the design succeeded.
        INVALID_VALUE: a number is NaN or out of range, or an end is outside the limits.
        CANNOT_HOLD: no input inside the limits holds the start or the target.
        SINGULAR: the mass matrix is singular, or the force unbounded, along the move.
        NO_INPUT: no input gives a force that the move needs, or reaches a mode that must move.
        BREAKS_LIMIT: the move oversteps a limit.
        NO_FEASIBLE_DURATION: the shape oversteps a limit at every duration.
        NO_SHORTEST_DURATION: no limit bounds the duration from below.
        NO_CONVERGENCE: the optimiser found nothing that passes its checks.
        GUESS_DOES_NOT_FIT: the `guess` led to no verified optimum.
    """

    OK = 0
    INVALID_VALUE = 1
    CANNOT_HOLD = 2
    SINGULAR = 3
    NO_INPUT = 4
    BREAKS_LIMIT = 5
    NO_FEASIBLE_DURATION = 6
    NO_SHORTEST_DURATION = 7
    NO_CONVERGENCE = 8
    GUESS_DOES_NOT_FIT = 9


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Int[Array, ""]:
    """Return the status of the first `(failed, status)` pair that failed, or OK."""
    result = xp.int32(Status.OK)
    for failed, status in reversed(checks):
        result = xp.where(failed, xp.asarray(status, xp.int32), result)
    return result
