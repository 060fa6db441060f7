"""Follow an actuation's inverse along a prescribed motion."""

import functools
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._report import numbers
from ...mechanics._actuation import (
    TO_A_ROOT,
    gives_force,
    input_jacobian,
    invert_actuation,
    is_affine,
)
from ...mechanics._equations import inverse_dynamics
from ...mechanics._transfer import Transfer, arriving, holding_inputs
from ...protocols._allocation import Allocation
from ...protocols._inverse import AbstractInverseProtocol

Inverse = TypeVar("Inverse", bound=AbstractInverseProtocol)

# Close enough that Newton's method, started between two of them, stays on the branch.
_POINTS = 513
# Two holding inputs nearer than this fraction of the input's size are one, typed roughly.
_SAME_ROOT = 1e-4
# Spare inputs that change by this fraction of their range from one point to the next have jumped.
_JUMP = 0.2


def _demand(protocol: AbstractInverseProtocol, s: Array) -> tuple[Array, Array, dict]:
    """Return the position, the force, and what else the actuation may read."""
    t = s * protocol.duration
    motion = protocol._motion(t, t)
    force = inverse_dynamics(protocol._system_at(motion, t, t), *motion)
    return motion[0], force, {"time": t, "velocity": motion[1]}


def follow_branch(
    transfer: Transfer, first: Array, q: Array, force: Array, moment: dict
) -> Float[Array, "points inputs"]:
    """Return the input at each point of a path, continuing from the one that holds its start."""
    transfer, first, demands = lax.stop_gradient((transfer, first, (q, force, moment)))

    def continued(carry: tuple, demand: tuple) -> tuple:
        (u, change), (q, force, moment) = carry, demand
        new = invert_actuation(
            transfer.system._at(**moment), q, force, u + change, TO_A_ROOT
        )
        return (new, new - u), new

    return lax.scan(continued, (first, jnp.zeros_like(first)), demands)[1]


def _follow_spare(transfer: Transfer, spare: Allocation, *demands: Any) -> Array:
    """Do the same for rows of (q, force, moment, wanted input), as seeds of `Allocation.search`."""

    def continued(seed: Array, demand: tuple) -> tuple:
        q, force, moment, wanted = demand
        found = spare.search(transfer.system._at(**moment), q, force, wanted, seed)
        return found, found

    return lax.scan(
        continued, jnp.zeros(transfer.num_inputs + transfer.num_coordinates), demands
    )[1]


def with_branch(
    protocol: Inverse,
    limited: bool = True,
    points: int = _POINTS,
    holding: Array | None = None,
) -> Inverse:
    """Return the protocol with what its actuation needs to pick an input for each force.

    Spare inputs take over from one that meets a limit, if they are `limited`. A loop over durations
    gives the `holding` inputs, which are dear to find.
    """
    transfer = arriving(protocol.transfer, protocol.duration)
    fractions = jnp.linspace(0, 1, points)
    holding = None if transfer.system._has("schedule") else holding
    replaced = functools.partial(eqx.tree_at, is_leaf=lambda x: x is None)
    held = lambda: holding_inputs(transfer)[0] if holding is None else holding
    if transfer.num_inputs > transfer.num_coordinates:
        spare = Allocation.of(transfer, protocol.duration, held())
        if not limited:
            none = jnp.full_like(spare.limits, jnp.inf).at[0].set(-jnp.inf)
            spare = replaced(lambda x: x.limits, spare, none)
        protocol = replaced(lambda p: p._allocation, protocol, spare)
    if is_affine(transfer.system, transfer.num_coordinates):
        return protocol
    demands = jax.vmap(lambda s: _demand(protocol, s))(fractions)
    if protocol._allocation is None:
        table = follow_branch(transfer, held()[0], *demands)
    else:
        table = _follow_spare(
            transfer,
            protocol._allocation,
            *demands,
            jax.vmap(protocol._wanted)(fractions, demands[0]),
        )
    return replaced(lambda p: p.branch, protocol, table)


class Impasse(NamedTuple):
    """This tells whether, and first where, no input gives the force that a motion needs."""

    found: Bool[Array, ""]
    # Whether the only fault is that the branch does not lead to `target_input`.
    ends_elsewhere: Bool[Array, ""]
    s: Float[Array, ""]
    position: Float[Array, " coordinates"]
    force: Float[Array, " coordinates"]


def _ends_elsewhere(protocol: AbstractInverseProtocol) -> Bool[Array, ""]:
    wanted, branch = protocol.transfer.target_input, protocol.branch
    if branch is not None and (spare := protocol._allocation) is not None:
        off = jnp.abs(branch[-1, : len(spare.units)]) * spare.units
        size = spare.units + jnp.abs(spare.holding).max(axis=0)
        return jnp.any(off > _SAME_ROOT * size)
    if wanted is None or branch is None:
        return jnp.array(False)
    allowed = _SAME_ROOT * jnp.abs(branch).max(axis=0)
    return jnp.any(jnp.abs(branch[-1] - wanted) > allowed)


def find_impasse(
    protocol: AbstractInverseProtocol, points: int = 4 * _POINTS - 3
) -> Impasse:
    protocol = lax.stop_gradient(protocol)
    fractions = jnp.linspace(0, 1, points)

    def check(s: Array) -> tuple[Array, Array, Array]:
        q, force, moment = _demand(protocol, s)
        system = protocol.transfer.system._at(**moment)
        u = protocol._delivered(s * protocol.duration, s * protocol.duration)
        return gives_force(system, q, force, u), u, input_jacobian(system, q, u)

    solved, inputs, slopes = jax.vmap(check)(fractions)
    if protocol._allocation is None:
        # Where the determinant changes sign, the input blows up or leaves its branch.
        side = jnp.linalg.slogdet(slopes)[0]
        bad = ~solved | (side != side[0])
    else:
        size = jnp.maximum(
            jnp.ptp(jnp.nan_to_num(inputs), axis=0), protocol._allocation.units
        )
        steps = jnp.abs(jnp.diff(inputs, axis=0, prepend=inputs[:1]))
        bad = ~solved | jnp.any(steps > _JUMP * size[None], axis=1)
    s, elsewhere = fractions[jnp.argmax(bad)], ~bad.any() & _ends_elsewhere(protocol)
    return Impasse(bad.any() | elsewhere, elsewhere, s, *_demand(protocol, s)[:2])


def describe_impasse(impasse: Impasse, duration: float) -> str:
    if impasse.ends_elsewhere:
        return (
            "A smooth move from the start's holding input ends at another holding input "
            "than `target_input`. Leave that out, change `start_input`, or use sta.optimal."
        )
    return (
        f"No input gives the force that the move needs from t = "
        f"{float(impasse.s) * duration:.4g} s (s = {float(impasse.s):.3g}), where q = "
        f"{numbers(impasse.position, 4)} and the force is {numbers(impasse.force, 4)}: "
        "`actuation` has no solution there. Try a longer duration or another shape, or "
        "use sta.time_optimal."
    )
