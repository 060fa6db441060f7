"""This module defines what `tune` and `robust_shortcut` minimise, and the members that they train
on.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import has_tracer, known_value
from .._numerics import steps_for
from ..compiler._backend import Backend
from ..compiler._cache import quick_jit
from ..compiler._function import Function, call_traced
from ..mechanics._scales import time_scales
from ..mechanics._transfer import Transfer, end_states, holding_or_nan, moving_ends
from ..mechanics._wells import is_well
from ..protocols._base import AbstractProtocol
from ..protocols._kept import unwrapped
from ..simulation.dispatch import MAX_STEPS, Scheme, across
from ..simulation.ensembles import MEMBER_AXIS, Holds, Members, timed
from ..simulation.integration import (
    RADAU,
    Mesh,
    Tolerance,
    rollout,
    segments,
    subdivide,
)
from ..simulation.results import ERRORS, Ends, SweepResult, final_errors

# Enough unseen members for a mean to about 1 %.
MAX_UNSEEN = 4096
# RK4 steps across a move where they cannot be calibrated: under a JAX transformation.
DEFAULT_STEPS = 64


@dataclasses.dataclass(frozen=True)
class CVaR:
    """This objective is the mean error of the worst members.

    Args:
        level: the quantile beyond which members count; 0.9 takes the worst tenth.
        error: the name of a field of `SweepResult`, such as "state_error".
    """

    level: float = 0.9
    error: str = "energy_error"

    def __post_init__(self):
        if not 0 <= self.level < 1:
            raise ValueError(f"`level` must lie in [0, 1), but got {self.level}.")
        if self.error not in ERRORS:
            raise ValueError(f"`error` must be one of {ERRORS}, not {self.error!r}.")

    def __call__(self, result: SweepResult) -> Float[Array, ""]:
        worst_first = jnp.sort(getattr(result, self.error))[::-1]
        tail = (1 - self.level) * len(worst_first)
        # The member on the quantile counts in part.
        weights = np.clip(tail - np.arange(len(worst_first)), 0, 1)
        return jnp.sum(worst_first * weights) / tail


def _squared_state_error(result: SweepResult) -> Array:
    q, v = end_states(result.protocol.transfer)[1, :, None]
    squares = (result.final_position - q) ** 2 + (result.final_velocity - v) ** 2
    return squares.sum(axis=1)


_NAMED: dict[str, Callable] = {
    **{name: operator.attrgetter(name) for name in ERRORS},
    "squared_state_error": _squared_state_error,
}


@quick_jit
def _ends_in_a_well(transfer: Transfer, holding: Array) -> Array:
    holds = is_well(transfer.system, end_states(transfer)[1], holding[1])
    return holds & ~moving_ends(transfer)[1] & jnp.isfinite(holding[1]).all()


def _in_a_well(objective: Callable, transfer: Transfer) -> Callable:
    """Guard an objective of the excitation, which anywhere else would reward a miss."""
    is_sound = _ends_in_a_well(transfer, holding_or_nan(transfer))
    if (known := known_value(is_sound)) is None:
        return lambda result: objective(result) * jnp.where(is_sound, 1.0, jnp.nan)
    if not known:
        raise ValueError(
            "The excitation cannot be the `objective` here: the target is not at rest in a "
            "well under its holding input, so a run that misses it can have an excitation "
            'of 0 or less. Use "scaled_error".'
        )
    return objective


def as_objective(
    objective: Any, protocol: AbstractProtocol, members: Members
) -> Function:
    """Return the objective, traced for a sweep of these members."""
    name = objective.error if isinstance(objective, CVaR) else objective
    if isinstance(objective, str):
        objective = _NAMED.get(objective, objective)
    if isinstance(name, str) and name == "excitation":
        objective = _in_a_well(objective, protocol.transfer)
    if callable(objective):
        ends = Ends.blank(len(members.number), protocol.transfer)
        return Function.of(objective).used_on(ends.result(unwrapped(protocol)))
    raise (ValueError if isinstance(objective, str) else TypeError)(
        f"`objective` must be one of {tuple(_NAMED)}, a sta.CVaR, or a function of a "
        f"sweep's result, but got {objective!r}."
    )


def loss_of(objective: Callable, result: SweepResult) -> Float[Array, ""]:
    value = call_traced("objective", objective, result)
    if value.shape not in ((), result.ok.shape):
        raise ValueError(
            "`objective` must return a scalar, or one value for each member, but "
            f"returned shape {value.shape}."
        )
    return jnp.mean(value) * jnp.where(jnp.all(result.ok), 1.0, jnp.nan)


def final_states(
    protocol: AbstractProtocol,
    members: Members,
    holds: Holds,
    steps: int,
    backend: Backend,
    devices: tuple = (),
) -> Float[Array, "members 2 coordinates"]:
    """Solve quickly, for an optimiser's inner loop: by RK4, with no error estimate."""
    mesh = subdivide(segments(protocol, holds), steps)

    def run(own: tuple, common: Members, protocol: Any, mesh: Mesh) -> Array:
        member = common._replace(number=own[0], rows=own[1])
        return rollout(protocol, member, mesh, "rk4", backend).final

    together = across(jax.vmap(run, (0, None, None, None)), devices)
    return together(
        members[:2], timed(members, holds, protocol).common(), protocol, mesh
    )


def scored(
    protocol: AbstractProtocol, members: Members, tolerance: Tolerance, final: Array
) -> SweepResult:
    score = lambda member, final: final_errors(
        protocol.transfer, member, tolerance, final
    )
    errors = jax.vmap(score, (MEMBER_AXIS, 0))(members, final)
    ok = jnp.all(jnp.isfinite(final), axis=(1, 2))
    return Ends(final[:, 0], final[:, 1], ok, errors).result(unwrapped(protocol))


def quick_steps(scheme: Scheme) -> int:
    """Count the RK4 steps for about 1e-4 in the final state, from the count that a sweep needs."""
    steps = scheme.steps * {"dopri8": 4, "tsit5": 1}.get(scheme.methods[0], 0.5)
    if scheme.methods == (RADAU,):  # RK4 is stable up to 2.78 radians in a step.
        steps = max(
            steps,
            float(scheme.tolerance.nominal.rate) * float(scheme.mesh.times[-1]) / 2,
        )
    return steps_for(steps, 1, least=6, growth=2)


def steps_for_poles(transfer: Transfer, duration: Array) -> int:
    """Count the RK4 steps that resolve the system's own fastest motion, without simulating."""
    rate = time_scales(transfer)[1]
    if has_tracer((rate, duration)) or not np.isfinite(rate):
        return DEFAULT_STEPS
    radians = min(float(rate) * float(duration), MAX_STEPS / 4)
    return steps_for(radians, 1 / 4, least=48, growth=2)


class Split(NamedTuple):
    training: np.ndarray
    unseen: np.ndarray


def split_members(members: Members, size: int, most: int, hold_out: bool) -> Split:
    """Choose members to train on, and others to judge by."""
    count = min(size, most)
    if members.distributions and not members.rows:  # Fresh draws cost nothing.
        return Split(np.arange(count), count + np.arange(MAX_UNSEEN))
    count = min(count, size - size // 4) if hold_out else count
    order = np.random.default_rng(0).choice(size, min(size, count + MAX_UNSEEN), False)
    return Split(np.sort(order[:count]), np.sort(order[count:]))
