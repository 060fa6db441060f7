"""Estimate how quick the quickest member is, by its poles and by its impacts.

Nothing is simulated. Each probe member swings along a line as far as its energy takes it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arguments import known_values
from ...compiler._cache import if_known, quick_jit, remembered
from ...compiler._scalars import join
from ...mechanics._actuation import input_jacobian
from ...mechanics._equations import (
    Input,
    Vector,
    damping_matrix,
    mass_matrix,
    restoring_force,
    solve_mass,
)
from ...mechanics._rates import fastest_rates
from ...mechanics._stops import gaps, restitutions
from ...mechanics._system import System
from ...mechanics._transfer import end_states
from ...mechanics._wells import is_harmonic, whitening
from ...protocols._base import AbstractProtocol
from ...protocols._reference import fastest_rate, states_and_inputs
from ._members import MEMBER_AXIS, Members

# So many probes are set down, at these fractions of the move.
_PROBES, _FRACTIONS = 64, np.linspace(0, 1, 5)
# A line is sampled at these fractions of the furthest that a member could go.
_LINE = np.append(0, 2.0 ** np.linspace(-32, 0, 65))
# A quick member has this many times the mean energy of the temperature and the noise.
_HOT = 2.0
# Members up to this many times as quick leave the nominal rate, and so a key's draws, alone.
_MARGIN = 1.5
# An impact turns the motion round within a hold h, which loses 2 h / 3 of each flight's heating.
# So a flight counts as up to this many radians, at which a default hold loses 2 %.
_FEWEST_RADIANS, _MOST_RADIANS = 2.0, 6.6
# But noise makes impacts chaotic, the more so for short holds: over N flights of k holds, errors
# grow by exp(0.46 (k N² ρ)^⅓), where ρ is the noise's share of the energy. At this many radians
# over N² ρ that is a million, beyond which members would miss their tolerance.
_CHAOTIC = 5600.0
# Bounces against a force die out. They count as this many, over the share of energy each loses.
_MOST_BOUNCES = 30.0


def _resistance(system: System, q: Vector, u: Input) -> Vector:
    return restoring_force(system, q, 0 * q, u)


def _swing(
    system: System, q: Vector, u: Input, bias: Vector, energy: Array, way: Vector
) -> tuple[Vector, Array, Bool[Array, ""]]:
    """Go along `way` while the energy lasts. Return the end, the time, and whether a stop is there.

    The time is in units of the way's length in the mass's metric.
    """
    fractions = _LINE.astype(q.dtype)
    points = q[None] + jnp.outer(fractions, way)
    slopes = jax.vmap(lambda x: (_resistance(system, x, u) - bias) @ way)(points)
    work = jnp.cumsum(np.diff(fractions) * (slopes[1:] + slopes[:-1]) / 2)
    kinetic = energy - jnp.append(0.0, work)
    is_clear = jnp.ones(len(work), bool)
    if system._has("gaps"):
        is_clear = jax.vmap(lambda x: gaps(system, x).min() >= 0)(points[1:])
    reached = jnp.cumsum(~(is_clear & (kinetic[1:] > 0))) == 0
    speeds, count = jnp.sqrt(2 * jnp.maximum(kinetic, 0.0)), reached.sum()
    times = jnp.where(reached, 2 * np.diff(fractions) / (speeds[1:] + speeds[:-1]), 0.0)
    return points[count], times.sum(), ~jnp.append(is_clear, True)[count]


def _heat(member: Members, system: System, q: Vector, u: Input, duration: Array) -> Any:
    """Return the mean energy that the input's noise gives, roughly."""
    if (noise := member.noises().get("input_noise")) is None:
        return 0.0
    unit = whitening(mass_matrix(system, q, 0 * q))[0]
    decay = jnp.diag(unit.T @ damping_matrix(system, q, 0 * q) @ unit)
    amplitude = noise._root_density(fastest_rates(system, q, u)[1])
    kicks = (unit.T @ input_jacobian(system, q, u)) * jnp.broadcast_to(
        amplitude, u.shape
    )[None]
    kicks *= jnp.sqrt(duration / (1 + 2 * jnp.maximum(decay, 0.0) * duration))[:, None]
    return jnp.sum(kicks**2) / 2


def _flights(
    system: System, q: Vector, u: Input, energy: Array, duration: Array
) -> Float[Array, ""]:
    """Return the most flights in a unit of time, along the normal of any stop."""
    mass = mass_matrix(system, q, 0 * q)

    def along(slope: Vector, restitution: Array) -> Array:
        normal = solve_mass(mass, slope)
        normal /= jnp.sqrt(normal @ slope)
        reach = duration * (
            jnp.sqrt(2 * energy)
            + jnp.abs(_resistance(system, q, u) @ normal) * duration
        )
        swing = functools.partial(_swing, system, q, u, 0 * q, energy)
        _, times, hits = jax.vmap(swing)(reach * jnp.stack([normal, -normal]))
        rate = hits.sum() / (2 * reach * times.sum())
        most = _MOST_BOUNCES / (1 - restitution**2) / duration
        return jnp.where(hits.all(), rate, jnp.minimum(rate, most))

    rates = jax.vmap(along)(jax.jacfwd(gaps, 1)(system, q), restitutions(system, q))
    return jnp.nan_to_num(rates, posinf=0).max()


@quick_jit
def _quickest(protocol: AbstractProtocol, probes: Members) -> Float[Array, " 2"]:
    """Return the largest pole, and the rate that the impacts count as."""
    transfer, duration = protocol.transfer, protocol.duration
    along = states_and_inputs(protocol, _FRACTIONS.astype(transfer.start.dtype))
    shape = len(probes.number), transfer.num_coordinates
    ways = np.random.default_rng(0).normal(size=shape)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)

    def at(member: Members, way: Vector, state: Array, u: Input) -> Array:
        system = member.true_system(transfer.system)
        offset = jnp.stack(join(member.erred_start(transfer))) - end_states(transfer)[0]
        (q, v), noise = state + offset, _heat(member, system, state[0], u, duration)
        thermal = member.distributions.get("thermal")
        heat = _HOT * (noise + (0.0 if thermal is None else thermal.energy))
        mass = mass_matrix(system, q, v)
        kinetic = lambda v: v @ mass @ v / 2
        energy = kinetic(offset[1]) + heat
        reach = jnp.sqrt(2 * energy) * duration + 4 * jnp.sqrt(2 * kinetic(offset[0]))
        way = reach * whitening(mass)[0] @ way
        # About the reference, in whose frame there is no force there.
        swing = functools.partial(
            _swing, system, q, u, _resistance(system, state[0], u), energy
        )
        ends = jnp.vstack([q[None], jax.vmap(swing)(jnp.stack([way, -way]))[0]])
        poles = jax.vmap(lambda x: fastest_rates(system, x, u)[0])(ends)
        flights = 0.0
        if system._has("gaps"):
            flights = _flights(system, q, u, kinetic(v) + heat, duration)
            chaos = (flights * duration) ** 2 * jnp.nan_to_num(
                noise / (kinetic(v) + heat)
            )
            flights *= jnp.clip(_CHAOTIC / chaos, _FEWEST_RADIANS, _MOST_RADIANS)
        return jnp.array([jnp.nan_to_num(poles, posinf=0).max(), flights])

    each = jax.vmap(jax.vmap(at, (None, None, 0, 0)), (MEMBER_AXIS, 0, None, None))
    found = each(probes, ways.astype(transfer.start.dtype), *along)
    return jnp.stack([found[..., 0].max(), jnp.median(found[..., 1], axis=1).max()])


def quickest_rate(move: AbstractProtocol, members: Members, *, impacts: bool) -> Any:
    """Return the fastest rate of any member's motion, and perhaps of its `impacts`."""
    transfer, nominal = move.transfer, if_known(fastest_rate, move)
    system, u = transfer.system, np.zeros(transfer.num_inputs, transfer.start.dtype)
    may_differ = members.varies_parameters() or impacts and system._has("gaps")
    if not may_differ and is_harmonic(system, transfer.start, u):
        return nominal
    problem = move, members.probes(_PROBES)
    if (known := known_values((nominal, problem))) is None:
        xp, found = jnp, if_known(_quickest, *problem)
    else:
        xp, nominal = np, np.asarray(known[0])
        found = remembered(known[1], lambda: np.asarray(if_known(_quickest, *known[1])))
    rate = xp.maximum(found[0], impacts * found[1])
    return xp.where(rate > _MARGIN * nominal, rate, nominal)
