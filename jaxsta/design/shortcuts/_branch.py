"""Follow an actuation's inverse along a prescribed motion."""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._report import numbers
from ..._status import DesignError
from ...mechanics._actuation import gives_force, input_jacobian, is_affine, newton_step
from ...mechanics._equations import inverse_dynamics
from ...mechanics._transfer import Transfer, holding_inputs
from ...protocols._inverse import AbstractInverseProtocol

Inverse = TypeVar("Inverse", bound=AbstractInverseProtocol)

# Close enough that Newton's method, started between two of them, stays on the branch.
_POINTS = 513
# Two holding inputs nearer than this share of the input's size are one, typed roughly.
_SAME_ROOT = 1e-4


def check_fully_actuated(transfer: Transfer, designer: str) -> None:
    inputs, coordinates = transfer.num_inputs, transfer.num_coordinates
    if inputs != coordinates:
        kind = "underactuated" if inputs < coordinates else "overactuated"
        raise DesignError(
            f"`{designer}` needs one input for each coordinate, but the system is "
            f"{kind}, with {inputs} for {coordinates}. Use sta.time_optimal."
        )


def _demand(protocol: AbstractInverseProtocol, s: Array) -> tuple[Array, Array]:
    motion = protocol._motion(s * protocol.duration, s * protocol.duration)
    return motion[0], inverse_dynamics(protocol.transfer.system, *motion)


def follow_branch(
    transfer: Transfer, q: Array, force: Array
) -> Float[Array, "points inputs"]:
    """The input at each point of a path, continuing from the one that holds its start."""
    transfer, q, force = lax.stop_gradient((transfer, q, force))

    def follow(carry: tuple, demand: tuple) -> tuple:
        (u, change), (q, force) = carry, demand
        improve = lambda _, u: newton_step(transfer.system, q, force, u)
        new = lax.fori_loop(0, 8, improve, u + change)
        return (new, new - u), new

    first = holding_inputs(transfer)[0][0]
    return lax.scan(follow, (first, jnp.zeros_like(first)), (q, force))[1]


def with_branch(protocol: Inverse) -> Inverse:
    """The protocol with its `branch` tabulated, if its actuation needs one."""
    if is_affine(protocol.transfer.system, protocol.transfer.num_coordinates):
        return protocol
    demands = jax.vmap(lambda s: _demand(protocol, s))(jnp.linspace(0, 1, _POINTS))
    table = follow_branch(protocol.transfer, *demands)
    return eqx.tree_at(lambda p: p.branch, protocol, table, is_leaf=lambda x: x is None)


class Gap(NamedTuple):
    """Whether, and first where, no input gives the force that a motion needs."""

    found: Bool[Array, ""]
    # Whether the only fault is that the branch does not lead to `target_input`.
    ends_elsewhere: Bool[Array, ""]
    share: Float[Array, ""]
    position: Float[Array, " coordinates"]
    force: Float[Array, " coordinates"]


def _ends_elsewhere(protocol: AbstractInverseProtocol) -> Bool[Array, ""]:
    wanted, branch = protocol.transfer.target_input, protocol.branch
    if wanted is None or branch is None:
        return jnp.array(False)
    allowed = _SAME_ROOT * jnp.abs(branch).max(axis=0)
    return jnp.any(jnp.abs(branch[-1] - wanted) > allowed)


def find_gap(protocol: AbstractInverseProtocol, points: int = 4 * _POINTS - 3) -> Gap:
    protocol = lax.stop_gradient(protocol)
    system, shares = protocol.transfer.system, jnp.linspace(0, 1, points)

    def check(s: Array) -> tuple[Array, Array]:
        q, force = _demand(protocol, s)
        u = protocol.command(None, s * protocol.duration, s * protocol.duration)
        side = jnp.linalg.slogdet(input_jacobian(system, q, u))[0]
        return gives_force(system, q, force, u), side

    solved, side = jax.vmap(check)(shares)
    # Where the determinant changes sign, the input blows up or leaves its branch.
    bad = ~solved | (side != side[0])
    share, elsewhere = shares[jnp.argmax(bad)], ~bad.any() & _ends_elsewhere(protocol)
    return Gap(bad.any() | elsewhere, elsewhere, share, *_demand(protocol, share))


def describe_gap(gap: Gap, duration: float) -> str:
    if gap.ends_elsewhere:
        return (
            "A smooth move from the start's holding input ends at another holding input "
            "than `target_input`. Leave that out, change `start_input`, or use sta.optimal."
        )
    return (
        f"No input gives the force that the move needs from t = "
        f"{float(gap.share) * duration:.4g} s (s = {float(gap.share):.3g}), where q = "
        f"{numbers(gap.position, 4)} and the force is {numbers(gap.force, 4)}: "
        "`actuation` has no solution there. Try a longer duration or another shape; if "
        "the system is underactuated, use sta.time_optimal."
    )
