"""This module tells how long each value of a noise is held."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arguments import float_type, has_tracer, known_value
from ...compiler._cache import if_known, quick_jit
from ...formats import stored_as
from ...protocols._base import AbstractProtocol, run_end
from ...protocols._kept import kept
from ...protocols._periods import MAX_SEGMENTS, count_periods
from ...protocols._reference import fastest_rate
from ...protocols._settling import the_move
from . import _spectrum
from ._linearity import nonlinear_noises
from ._members import Members
from ._noise import AbstractNoise, ColoredNoise, MeasuredNoise, Timing
from ._pace import quickest_rate

# For independent draws: short beside the motion of most moves, so that they act as if white.
DEFAULT_HOLDS = 1000
# For each radian of the quickest motion. A zero-order hold of length h underestimates a
# force's heating by (ωh)² / 12: 0.3 %. A parameter heats at twice the frequency, and exponentially.
# Neither number is round, so that no round duration lies where the count changes.
_PER_RADIAN, _PER_RADIAN_OF_A_PARAMETER = 5.003, 12.507
# A slow system still follows the move itself, and its feedback.
_FEWEST, _PER_SAMPLE = 128, 4
# Counts keep so many leading bits, so that nearby moves share their draws and compiled code.
_BITS = 5
# A given hold may be this many times the default, which loses 8 % of the heating.
_COARSEST = 5.003


@stored_as("Holds")
class Holds(eqx.Module):
    """This is the timing of the noise; a `length` of None shares out the duration."""

    length: Array | None
    count: int = eqx.field(static=True)
    # As in `Timing`.
    stride: Int[Array, ""] | None = None

    def length_in(self, protocol: AbstractProtocol) -> Float[Array, ""]:
        if self.length is not None:
            return self.length
        end: Any = run_end(protocol)
        end = end if has_tracer(end) else np.asarray(end, float_type())
        return end / self.count  # pyright: ignore[reportReturnType]


NO_NOISE = Holds(None, 1)


def timed(members: Members, holds: Holds, protocol: AbstractProtocol) -> Members:
    """Return the members, with what their noises must know of the holds."""
    if not (noises := members.noises()):
        return members
    length, move = holds.length_in(protocol), the_move(protocol)
    if not any(isinstance(x, MeasuredNoise) for x in noises.values()):
        return members._replace(timing=Timing(length, holds.stride, 0))
    in_move = count_periods("`noise_hold`", length, run_end(move)) or holds.count
    # A table's length decides its draws, so the least has room for a traced count's default.
    room = lambda count: 2 ** math.ceil(math.log2(max(count, DEFAULT_HOLDS)))
    rooms = room(holds.count), room(min(in_move, holds.count))
    return members._replace(timing=Timing(length, holds.stride, *rooms))


def per_radian(on_parameters: bool) -> float:
    return _PER_RADIAN_OF_A_PARAMETER if on_parameters else _PER_RADIAN


def _rounded_up(count: Array) -> Array:
    mantissa, exponent = jnp.frexp(count)
    return jnp.ldexp(jnp.ceil(mantissa * 2**_BITS), exponent - _BITS)


def _needed(
    rate: Array, duration: Array, density: Array, noises: dict, nonlinear: dict
) -> Float[Array, ""]:
    """Count the holds that keep the error of a mean below 1 %."""
    counts = [density * rate * duration]
    for name, noise in noises.items():
        if name in nonlinear:
            counts.append(
                jnp.where(nonlinear[name], noise._resolving_rate() * duration, 0)
            )
        if isinstance(noise, MeasuredNoise):
            spectrum = noise.frequencies, noise._columns()
            counts.append(_spectrum.holds_needed(*spectrum, rate, duration))
    return jnp.array(counts).max()


@quick_jit
def _suitable(
    rate: Array,
    duration: Array,
    density: Array,
    samples: Array,
    noises: dict,
    nonlinear: dict,
) -> Float[Array, ""]:
    """Return the count that the motion and each noise need. A noise is resolved too, if that is
    cheap.
    """
    counts = [_needed(rate, duration, density, noises, nonlinear), _FEWEST]
    for noise in noises.values():
        if (resolving := noise._resolving_rate()) is not math.inf:
            counts.append(jnp.minimum(resolving * duration, DEFAULT_HOLDS))
    count = _rounded_up(jnp.array(counts).max())
    # A whole number for each of many samples, so that their edges coincide.
    aligned = samples * jnp.maximum(jnp.ceil(count / samples), _PER_SAMPLE)
    return jnp.where(samples > 1, aligned, count)


def _problem(move: AbstractProtocol, members: Members) -> tuple:
    """Return the arguments of `_needed`."""
    rate = quickest_rate(move, members, impacts=True)
    density = np.array(per_radian(bool(members.noisy_parameters())), float_type())
    nonlinear = nonlinear_noises(move, members, rate)
    return rate, run_end(move), density, members.noises(), nonlinear


def _default_count(move: AbstractProtocol, members: Members) -> tuple[Any, float]:
    """Count the holds for the noises with a spectrum. If it is traced, also about the least that it
    may be.
    """
    rate, *motion, noises, nonlinear = _problem(move := kept(move), members)
    motion.append(np.array(len(move.sample_times()), float_type()))
    least = count = if_known(_suitable, rate, *motion, noises, nonlinear)
    if has_tracer(count):
        least = if_known(_suitable, if_known(fastest_rate, move), *motion, {}, {})
    return count, 0 if has_tracer(least) else float(least)


@quick_jit
def _longest_hold(hold: Array, *problem: Any) -> Float[Array, ""]:
    """Return the longest that a given hold may be. Silent noises, and slow ones, ask nothing."""
    rate, duration, density, noises, nonlinear = problem

    def longest(name: str, noise: AbstractNoise) -> Array:
        count = _needed(rate, duration, density, {name: noise}, nonlinear)
        # The steps of a coloured noise that is resolved have its own spectrum, at any frequency.
        is_slow = (
            isinstance(noise, ColoredNoise) and noise._resolving_rate() * hold <= 1
        )
        is_free = is_slow | ~jnp.any(noise._held_std(hold) > 0)
        return jnp.where(is_free, jnp.inf, _COARSEST * duration / count)

    return jnp.array([longest(*x) for x in noises.items()]).min()


def _checked(hold: Array, move: AbstractProtocol, members: Members) -> Array:
    """Refuse a given hold that would lose a good part of the noise's effect; NaN if traced."""
    if not members.noises():
        return hold
    most = if_known(_longest_hold, hold, *_problem(kept(move), members))
    if has_tracer(most):
        return hold * jnp.where(hold > most, jnp.nan, 1.0)
    if (given := float(np.asarray(known_value(hold)))) > float(most):
        raise ValueError(
            f"`noise_hold` = {given:.3g} s is too long for the members' quickest motion, their "
            "impacts or the noise's own spectrum, so the heating would be wrong. Leave it out, or "
            f"make it at most {float(most):.2g} s. A noise that truly is held so long is a "
            "sta.Gaussian."
        )
    return hold


def _counts(
    move: AbstractProtocol, members: Members, given: int | None
) -> tuple[Any, Any, float]:
    """Return the default number of holds in the move, the `stride`, and as for `_default_count`."""
    own = given or DEFAULT_HOLDS
    if not members.noises():
        return own, None, own
    count, least = _default_count(move, members)
    if least > MAX_SEGMENTS or least != least:
        raise ValueError(
            f"The default `noise_hold` would cut the move into {least:.3g} pieces, to follow "
            f"the system's quickest motion and the noise; the limit is {MAX_SEGMENTS:,}. "
            f"Shorten the move, or give a `noise_hold` up to {_COARSEST:.0f} times the default, at "
            "which a mean may be off by a tenth."
        )
    xp: Any = jnp if has_tracer(count) else np
    count = count if xp is jnp else int(count)
    if not members.has_held_draws():
        return count, None, least
    stride = xp.asarray(xp.ceil(count / own), np.int32)
    count = own * (stride if xp is jnp else int(stride))
    return count, stride, own * math.ceil(least / own)


def choose_holds(
    protocol: AbstractProtocol, members: Members, hold: Array | None, steps: int | None
) -> Holds:
    """Choose the holds. `hold` is the ensemble's. `steps` bounds their number where that cannot be
    worked out.
    """
    if not (members.noises() or members.has_held_draws()):
        return NO_NOISE
    array = members.rows.get("input_noise")
    given = array.shape[1] if array is not None and array.ndim == 3 else None
    move, stride, room = the_move(protocol), None, steps
    asked = hold
    if hold is None:
        count, stride, least = _counts(move, members, given)
        if has_tracer(count):
            # Holds beyond the end are empty, and too few fail the run.
            room = max(steps or DEFAULT_HOLDS, int(least))
        elif move is protocol:
            return Holds(None, count, stride)
        # Settling leaves the move's own noise as it is.
        with jax.ensure_compile_time_eval():
            hold = jnp.asarray(run_end(move), float_type()) / count
    count = count_periods("`noise_hold`", hold, run_end(protocol))
    needed = count and math.ceil(count / int(stride or 1))
    if given and needed and given < needed:
        raise ValueError(
            f"`input_noise` has {given} holds, but needs {needed} to cover the run. Give it "
            "more, or a longer `noise_hold`."
        )
    count = count or (given if given and stride is None else room)
    if count is None:
        raise ValueError(
            "`noise_hold` or the run's length is traced, so the number of holds is unknown. "
            "Give `steps`, at least the run's length over the hold's, or leave out "
            "`noise_hold` and `settle`."
        )
    return Holds(
        hold if asked is None else _checked(asked, move, members), count, stride
    )
