"""This module defines what `tune` and `robust_shortcut` minimise, and the members that they train
on.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from .._arguments import float_type, known_value
from ..compiler._cache import inspected, quick_jit
from ..compiler._function import Function, call_traced
from ..mechanics._transfer import Transfer, end_states, holding_or_nan, moving_ends
from ..mechanics._wells import is_well
from ..protocols._base import AbstractProtocol
from ..protocols._kept import unwrapped
from ..simulation.ensembles import Members
from ..simulation.integration import ONLY_THE_END, Wanted
from ..simulation.observables import AbstractObservable, as_observable
from ..simulation.results import ERRORS, Ends, SweepResult

# Enough unseen members for a mean to about 1 %.
MAX_UNSEEN = 4096
# The name under which an objective is observed.
_OBSERVED = "objective"


@dataclasses.dataclass(frozen=True)
class CVaR:
    """This objective is the mean error of the worst members.

    Args:
        level: the quantile beyond which members count; 0.9 takes the worst tenth.
        error: the name of a field of `SweepResult`, such as "state_error"; or an observable that
            gives one number.
    """

    level: float = 0.9
    error: str | AbstractObservable = "energy_error"

    def __post_init__(self):
        if not 0 <= self.level < 1:
            raise ValueError(f"`level` must lie in [0, 1), but got {self.level}.")
        if not (isinstance(self.error, AbstractObservable) or self.error in ERRORS):
            raise ValueError(
                f"`error` must be one of {ERRORS}, or an observable, not {self.error!r}."
            )

    def __call__(self, result: SweepResult) -> Float[Array, ""]:
        """Judge a sweep. That of an observable must have observed it as "objective"."""
        is_named = isinstance(self.error, str)
        values = getattr(result, str(self.error)) if is_named else _observed(result)
        worst_first = jnp.sort(values)[::-1]
        tail = (1 - self.level) * len(worst_first)
        # The member on the quantile counts in part.
        weights = np.clip(tail - np.arange(len(worst_first)), 0, 1)
        return jnp.sum(worst_first * weights) / tail


class Objective(eqx.Module):
    """This is a function of a sweep's result, with what that sweep must observe."""

    function: Function
    wanted: Wanted

    def __call__(self, result: SweepResult) -> Array:
        return self.function(result)


def _observed(result: SweepResult) -> Array:
    if _OBSERVED not in result.observed:
        raise ValueError(
            f'`result` has no observable "{_OBSERVED}". Sweep with observe={{"{_OBSERVED}": ...}}.'
        )
    return result.observed[_OBSERVED].ravel()


def _squared_state_error(result: SweepResult) -> Array:
    q, v = end_states(result.protocol.transfer)[1, :, None]
    squares = (result.final_position - q) ** 2 + (result.final_velocity - v) ** 2
    return squares.sum(axis=1)


def _squared_scaled_error(result: SweepResult) -> Array:
    return result.scaled_error**2


_NAMED: dict[str, Callable] = {
    **{name: operator.attrgetter(name) for name in ERRORS},
    "squared_state_error": _squared_state_error,
    "squared_scaled_error": _squared_scaled_error,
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


def no_gradient() -> ValueError:
    return ValueError(
        "The `objective` has no gradient in the free parameters, so nothing can be tuned on it. "
        "Replace any comparison, count or rounding by something smooth, such as jax.nn.sigmoid, "
        "and check that the parameters act on the run."
    )


@inspected
def _has_gradient(objective: Callable, result: SweepResult) -> bool:
    """Tell whether, by its formula, the objective has a derivative in anything of a sweep's."""
    found = []
    watch = jax.custom_jvp(lambda x: x)

    def note(primals: tuple, tangents: tuple) -> tuple:
        found.append(not isinstance(tangents[0], SymbolicZero))
        return primals[0], primals[0]

    watch.defjvp(note, symbolic_zeros=True)
    real = eqx.filter(result, eqx.is_inexact_array)
    eqx.filter_jvp(lambda x: watch(loss_of(objective, x)), (result,), (real,))
    return any(found)


def as_objective(
    objective: Any, protocol: AbstractProtocol, members: Members
) -> Objective:
    """Return the objective, traced for a sweep of these members."""
    name = objective.error if isinstance(objective, CVaR) else objective
    wanted = ONLY_THE_END
    if isinstance(name, AbstractObservable):
        observable = as_observable("objective", name, protocol.transfer, is_scalar=True)
        wanted = Wanted({_OBSERVED: observable})
        objective = _observed if objective is name else objective
    if isinstance(objective, str):
        objective = _NAMED.get(objective, objective)
    if isinstance(name, str) and name == "excitation":
        objective = _in_a_well(objective, protocol.transfer)
    if callable(objective):
        ends = Ends.blank(len(members.number), protocol.transfer, wanted)
        result = ends.result(unwrapped(protocol))
        if not _has_gradient(
            function := Function.of(objective).used_on(result), result
        ):
            raise no_gradient()
        return Objective(function, wanted)
    raise (ValueError if isinstance(objective, str) else TypeError)(
        f"`objective` must be one of {tuple(_NAMED)}, an observable, a sta.CVaR, or a "
        f"function of a sweep's result, but got {objective!r}."
    )


def loss_of(objective: Callable, result: SweepResult) -> Float[Array, ""]:
    value = call_traced("objective", objective, result)
    if value.shape not in ((), result.ok.shape):
        raise ValueError(
            "`objective` must return a scalar, or one value for each member, but "
            f"returned shape {value.shape}."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(
            f"`objective` must return real numbers, but returned {value.dtype}."
        )
    return jnp.mean(value.astype(float_type())) * jnp.where(
        jnp.all(result.ok), 1.0, jnp.nan
    )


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
