"""Check what makes a system a real machine: its drive and its schedule."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arguments import has_tracer
from .._report import numbers
from ..compiler._cache import inspected, quick_jit
from ..compiler._program import Program
from ._equations import Vector, momentum
from .model._drive import DRIVE_TIMES, drive_times, has_drive
from .model._dynamics import AbstractDynamics
from .model._schedule import edge_count, just_after, just_before, schedule_edges

# A momentum that changes by this fraction at an edge has jumped.
_JUMP = 1e-4


@quick_jit
def _drive_times(system: AbstractDynamics, u: Array) -> list[Array]:
    return [drive_times(system, name, len(u)) for name in DRIVE_TIMES]


@inspected
def _delay_changes(system: AbstractDynamics) -> bool:
    delay = lambda system, t: system._at(time=t)._call("delay")
    return Program(delay, system, jnp.zeros(())).reads(1)


@quick_jit
def _momentum_jumps(system: AbstractDynamics, q: Vector) -> Array:
    """Return the first time at which the momentum of one state jumps; inf for none."""

    def at(t: Array) -> Array:
        sides = just_before(t), just_after(t)
        a, b = (momentum(system._at(time=t, segment=x), q, 1 + 0 * q) for x in sides)
        return jnp.where(jnp.any(jnp.abs(a - b) > _JUMP * jnp.abs(a)), t, jnp.inf)

    return jax.vmap(at)(schedule_edges(system)).min()


def check_machine(system: AbstractDynamics, q: Vector, inputs: int) -> None:
    if has_drive(system):
        for name, times in zip(
            DRIVE_TIMES, _drive_times(system, np.zeros(inputs, q.dtype))
        ):
            if not has_tracer(times) and not np.all(
                np.isfinite(x := np.asarray(times)) & (x >= 0)
            ):
                raise ValueError(
                    f"The drive's `{name}` must be finite, and zero or positive, but its function "
                    f"gives {numbers(times)} for the system's `params`."
                )
    if not system._has("schedule"):
        return
    if system._has("delay") and _delay_changes(system):
        raise ValueError(
            "The drive's `delay` reads a parameter that the `schedule` changes, so commands could "
            "overtake one another. Give it a parameter that stays as it is."
        )
    if (
        edge_count(system)
        and not has_tracer(t := _momentum_jumps(system, q))
        and np.isfinite(t)
    ):
        raise ValueError(
            f"The `schedule` makes the mass or the momentum jump at t = {float(t):g} s, where the "
            "velocity would have to jump too. Ramp it over a short time."
        )
