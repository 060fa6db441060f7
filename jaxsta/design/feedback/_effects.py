"""Give a free parameter that starts at 0 a scale, from its effect on the run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...protocols._base import AbstractProtocol
from ...protocols._reference import states_and_inputs
from ...simulation.ensembles import MEMBER_AXIS, Holds, Members, timed
from ...simulation.integration import Tolerance, Wanted, rollout, segments, subdivide
from ._parameters import Fields, Space, with_values

# The run is looked at here, and at its end. A wave may cancel its own effect by the end, but not at
# all of these fractions.
_FRACTIONS = np.sort(np.arange(1, 8) * 0.6180339887498949 % 1)
# So many members run, and so many random sums of their states give each effect's size to a quarter.
_MEMBERS, _SUMS = 16, 8
# Members that stray by less than this fraction of the move's scales count as straying by it.
_LEAST_STRAY = 1e-4


@compiled("fields", "steps", favour="compile")
def with_scales_by_effect(
    space: Space,
    unscaled: Bool[Array, " parameters"],
    protocol: AbstractProtocol,
    members: Members,
    holds: Holds,
    tolerance: Tolerance,
    *,
    fields: Fields,
    steps: int,
    backend: Backend,
) -> Space:
    """Scale each of these entries to move the members by about as much as they stray.

    One that has no effect while others are 0 is tried again, with those at their scales.
    """
    transfer, count = protocol.transfer, min(len(members.number), _MEMBERS)
    n, members = transfer.num_coordinates, timed(members, holds, protocol)
    few = jax.tree.map(lambda x: x[:count], members[:2])
    few = members._replace(number=few[0], rows=few[1])
    times = protocol.duration * _FRACTIONS.astype(space.value.dtype)
    offsets = jax.vmap(lambda x: x.given_offset(n), (MEMBER_AXIS,), axis_size=count)(
        few
    )
    units = jax.vmap(tolerance.error_scale)(offsets).reshape(count, 1, -1)

    def states(values: Array) -> Array:
        trial = with_values(protocol, fields, values)
        mesh = subdivide(segments(trial, holds, times), steps)
        wanted = Wanted(times=len(times))
        run: Any = lambda x: rollout(trial, x, mesh, "rk4", backend, wanted).record
        return jax.vmap(run, (MEMBER_AXIS,))(few)[..., : 2 * n] / units

    generator = np.random.default_rng(0)
    sums = generator.normal(size=(_SUMS, count, len(times) + 1, 2 * n)).astype(
        times.dtype
    )
    signs = generator.choice([-1.0, 1.0], len(space.value)).astype(times.dtype)
    fractions = np.append(_FRACTIONS, 1).astype(times.dtype)
    # With no reference there are only the two ends, of which the target stands for the rest.
    wanted = states_and_inputs(protocol, fractions)[0].reshape(1, -1, 2 * n)
    wanted = (wanted if wanted.shape[1] == len(fractions) else wanted[:, -1:]) / units

    def one_round(carry: tuple, _: None) -> tuple:
        scale, lacking = carry
        nudge = jnp.where(unscaled & ~lacking, 0.1 * signs * scale, 0.0)
        values = space.value + jnp.where(jnp.isinf(space.low), nudge, jnp.abs(nudge))
        found, pull = jax.vjp(states, values)
        stray = jnp.linalg.norm(jnp.nan_to_num(found - wanted, posinf=0, neginf=0))
        stray = jnp.maximum(stray, _LEAST_STRAY * found.size**0.5)
        # The mean size of a normal number is 0.8 of its deviation.
        effect = jnp.abs(jax.vmap(pull)(sums)[0]).mean(axis=0) / 0.8
        is_found = lacking & (effect > 0) & jnp.isfinite(effect)
        return (jnp.where(is_found, stray / effect, scale), lacking & ~is_found), None

    (scale, _), _ = lax.scan(one_round, (space.scale, unscaled), length=2)
    return space._replace(scale=scale)
