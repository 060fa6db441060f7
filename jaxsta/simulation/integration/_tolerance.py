"""This module provides the error that each component of a member's final state is allowed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arguments import ENABLE_FLOAT64, as_positive, float_type, known_value
from ...compiler._cache import quick_jit
from ...mechanics._actuation import input_jacobian
from ...mechanics._equations import Phase, inertia
from ...mechanics._scales import MotionScales, of_like_energy, with_partners
from ...mechanics._transfer import Transfer, arriving, holding_or_nan
from ...protocols._base import AbstractProtocol, run_end
from ...protocols._reference import reference_scales
from ...protocols._settling import the_move
from ..ensembles import AbstractNoise, Members

# No error is asked to be below this many ulps of the numbers involved.
_FLOOR = 100
# A run that amplifies its rounding, up to this many ulps, has not failed for that.
_AMPLIFIED = 1e4


def default_rtol() -> float:
    """Return the default tolerance, as a fraction of each scale. It is also its upper bound."""
    return 1e-6 if float_type() == np.float64 else 1e-3


def beyond_rounding(adaptive: bool) -> float:
    """Return the fraction of a component's magnitude above which no error is rounding.

    The adaptive solver gives up only with its steps' tolerance at the last bit, where a
    kink leaves more than fixed steps do.
    """
    if float_type() != np.float64:
        return 3e-4
    return 1e-8 if adaptive else 1e-10


class Tolerance(NamedTuple):
    # An absolute tolerance, or 0 for the default.
    given: Float[Array, ""]
    # The default's upper bound, in raw units.
    cap: Float[Array, ""]
    nominal: MotionScales
    # Of the ensemble's distributions of the initial state.
    widths: Phase
    # The input that holds the target, under which a final state is judged; NaN if none does.
    holding: Float[Array, " inputs"]
    # 1 if a noise with a spectrum acts, which may move members more than all else does. A kernel
    # that reads a shared boolean is not vectorised.
    is_noisy: Float[Array, ""]
    # The scales of a run that has no motion and no initial error.
    at_rest: Phase
    # The time at which a final state is judged, if the system has a schedule.
    arrival: Float[Array, ""] | None = None

    def own_scale(self, offset: Phase) -> Array:
        """Return the scales of a member with this given `offset`; 0 where there is none."""
        spread = jnp.maximum(self.widths, jnp.abs(offset))
        scale = jnp.where(spread > self.nominal.range, spread, self.nominal.range)
        return with_partners(scale, self.nominal.rate)

    def error_scale(self, offset: Phase) -> Array:
        """Return the scales of `scaled_error`.

        A component that is still, or nearly, takes the one at which it would hold as much energy as
        the liveliest. If all are still, they take those `at_rest`.
        """
        nominal, own = self.nominal, self.own_scale(offset)
        like = of_like_energy(own, nominal.weights)
        like = jnp.where(like > 0, like, self.at_rest)
        like *= (jnp.minimum(nominal.longest, like[0]) / like[0])[None]
        # The clip keeps the power, and its derivative, within float32.
        moving = jnp.minimum(own / like / nominal.stillness[None], 1e3)
        return jnp.maximum(own, like / (1 + moving**4))

    def allowed(
        self, offset: Array, moved: Array, miss: Array, excusable: Array
    ) -> tuple[Array, Array]:
        """Return the error to aim for, and the most that is accepted when rounding is in the way.

        `moved` is the run's own change of state, the scale of one that has no other.
        Under noise, the lesser of that and the `miss` of the target counts as a width.
        `excusable` is from `beyond_rounding`.
        """
        nominal, scale = self.nominal, self.own_scale(offset)
        weights, rate = nominal.weights, nominal.rate
        own = jnp.nan_to_num(jnp.abs(moved), posinf=0)
        strayed = jnp.where(self.is_noisy > 0, jnp.fmin(own, jnp.abs(miss)), 0.0)
        swing = jnp.stack([strayed[1] / rate, strayed[0] * nominal.undamped_rate])
        scale = jnp.where(scale > 0, jnp.fmax(scale, jnp.fmax(strayed, swing)), scale)
        own = jnp.maximum(own, jnp.stack([own[1] / rate, own[0] * rate]))
        alike = of_like_energy(jnp.where(jnp.any(scale > 0), scale, own), weights)
        scale = jnp.where(scale > 0, scale, alike)
        # A still coordinate feels the rounding of those that move.
        magnitude = nominal.magnitude + jnp.where(nominal.range > 0, scale, alike)
        precision = jnp.finfo(scale.dtype)
        bit = jnp.maximum(precision.eps * magnitude, precision.tiny)
        relative, floor = default_rtol() * scale, _FLOOR * bit
        aim = jnp.where(self.cap >= floor, jnp.minimum(relative, self.cap), relative)
        aim = jnp.maximum(aim, floor)
        most = jnp.maximum(relative, _AMPLIFIED * bit)
        most = jnp.maximum(aim, jnp.minimum(most, excusable * magnitude))
        return jnp.where(self.given > 0, self.given, aim), jnp.where(
            self.given > 0, self.given, most
        )


@quick_jit
def _tolerance(
    given: Array,
    protocol: AbstractProtocol,
    distributions: dict,
    holding: Array,
    is_noisy: Array,
) -> Tolerance:
    rest = jnp.zeros_like(protocol.transfer.start)
    width = lambda name: (
        rest + (distributions[name]._width() if name in distributions else 0)
    )
    widths = jnp.stack([width("position_error"), width("velocity_error")])
    if "thermal" in distributions:
        widths = jnp.hypot(widths, distributions["thermal"].widths)
    nominal = reference_scales(protocol)
    cap = jnp.array(default_rtol(), float_type())
    at_rest = _at_rest(
        protocol.transfer, nominal, holding[0], distributions.get("input_noise")
    )
    return Tolerance(given, cap, nominal, widths, holding[1], is_noisy, at_rest)


def _at_rest(transfer: Transfer, nominal: MotionScales, u: Array, noise: Any) -> Phase:
    """Find scales for a move of no length: by the input's noise, or else by its place and sag."""
    transfer, u, noise = lax.stop_gradient((transfer, jnp.nan_to_num(u), noise))
    system, start, time = transfer.system, transfer.start, 1 / nominal.rate
    length = nominal.magnitude[0]
    if noise is not None:
        size = (
            noise._held_std(time)
            if isinstance(noise, AbstractNoise)
            else noise._width()
        )
        force = jnp.abs(input_jacobian(system, start, u)) @ jnp.broadcast_to(
            size, u.shape
        )
        pushed = jnp.nan_to_num(force / inertia(system, start) * time * time, posinf=0)
        length = jnp.where(pushed.any(), pushed, length)
    length = of_like_energy(jnp.where(length.any(), length, 1.0)[None], nominal.weights)
    return jnp.vstack([length, length / time])


def out_of_reach(tol: float, best: float) -> ValueError:
    fix = (
        f", or turn on float64: {ENABLE_FLOAT64}" if float_type() == np.float32 else "."
    )
    what = f"`tol` = {tol:.3g}" if tol else "The default `tol`"
    return ValueError(
        f"{what} is out of reach in {float_type()}, where rounding leaves about "
        f"{best:.1g}. Raise `tol`{fix}"
    )


def _as_given(tol: Any, protocol: AbstractProtocol) -> Array:
    given = as_positive("tol", tol)
    ends = [known_value(q) for q in (protocol.transfer.start, protocol.transfer.target)]
    size = max((np.abs(q).max() for q in ends if q is not None), default=0.0)
    value, floor = known_value(given), _FLOOR * np.finfo(float_type()).eps * size
    if value is not None and value < floor:
        raise out_of_reach(float(value), floor)
    return given


def requested(
    tol: Any, protocol: AbstractProtocol, members: Members
) -> tuple[Array, AbstractProtocol, dict]:
    """Return all that decides the tolerance."""
    given: Any = np.zeros((), float_type()) if tol is None else _as_given(tol, protocol)
    names = {
        "position_error",
        "velocity_error",
        "thermal",
        "input_noise",
    } & members.distributions.keys()
    return given, protocol, {x: members.distributions[x] for x in names}


def as_tolerance(tol: Any, protocol: AbstractProtocol, members: Members) -> Tolerance:
    transfer = arriving(protocol.transfer, run_end(protocol))
    holding, arrival = holding_or_nan(transfer), transfer.system._moment.get("arrival")
    is_noisy: Any = np.array(bool(members.noises()), float_type())
    problem = requested(tol, the_move(protocol), members)
    return _tolerance(*problem, holding, is_noisy)._replace(arrival=arrival)
