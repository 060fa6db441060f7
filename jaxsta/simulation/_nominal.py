"""This module gives the motion that goes with a protocol's applied input."""

import numpy as np
from jaxtyping import Float

from ..mechanics.model._drive import has_drive
from ..protocols._base import AbstractProtocol
from ..protocols._kept import kept
from ..protocols._reference import has_reference
from ._simulate import simulate

# An input that differs from the nominal one by this fraction of its size has been changed.
_CHANGED = {"float64": 1e-6, "float32": 1e-4}


def nominal_motion(
    protocol: AbstractProtocol,
    times: Float[np.ndarray, " times"],
    applied: Float[np.ndarray, "times inputs"],
) -> tuple[Float[np.ndarray, "times coordinates"], ...]:
    """Return q, v and a: the reference, unless a correction or a limit has changed the input."""
    own, transfer = kept(protocol), protocol.transfer
    if has_reference(own):
        change = np.abs(np.reshape(own.input(times), applied.shape) - applied)
        if np.all(change <= _CHANGED[applied.dtype.name] * np.abs(applied).max(axis=0)):
            motion = map(np.asarray, own.reference(times))
            return tuple(x.reshape(len(times), -1) for x in motion)
    run = simulate(protocol, times=times)
    felt = np.nan_to_num(run.delivered) if has_drive(transfer.system) else applied
    acceleration = transfer.system.acceleration(
        np.nan_to_num(run.position), np.nan_to_num(run.velocity), felt, times
    )
    return tuple(map(np.asarray, (run.position, run.velocity, acceleration)))
