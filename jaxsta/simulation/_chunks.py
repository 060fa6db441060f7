"""Solve a chunk of members in one program, on one device or on several."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from .._arguments import float_type
from ..compiler._backend import Backend, default_device
from ..compiler._cache import compiled
from ..protocols._base import AbstractProtocol
from ._accuracy import Outcome, solve_adaptively, solve_on_meshes
from ._members import MEMBER_AXIS, Members
from ._tolerance import Tolerance

# The stages of this many members fit in a core's cache. At a power of two their arrays
# would all compete for the same cache lines, and a sweep would take half as long again.
CPU_CHUNK = 2080
ADAPTIVE_CPU_CHUNK = 128  # An adaptive batch waits for its slowest member.


def over_members(function: Callable, devices: tuple) -> Callable:
    """`function(member, own, *shared)` for a batch of members, shared out among devices."""

    def batched(members: Members, own: Any, *shared: Any) -> Any:
        return jax.vmap(lambda *x: function(*x, *shared), (MEMBER_AXIS, 0))(
            members, own
        )

    if len(devices) <= 1:
        return batched
    apart, whole = PartitionSpec("members"), PartitionSpec()
    specs = jax.tree.map(
        lambda axis: whole if axis is None else apart,
        MEMBER_AXIS,
        is_leaf=lambda x: x is None,
    )
    return lambda members, own, *shared: jax.shard_map(
        batched,
        mesh=jax.sharding.Mesh(np.array(devices), ("members",)),
        in_specs=(specs, apart, *[whole] * len(shared)),
        out_specs=apart,
        check_vma=False,  # diffrax's loops fail this check.
    )(members, own, *shared)


@compiled("method", "outputs", "devices")
def solve_chunk(
    members: Members,
    aims: Any,
    protocol: AbstractProtocol,
    meshes: Any,
    tolerance: Tolerance,
    *,
    method: str,
    outputs: int,
    devices: tuple,
    backend: Backend,
) -> Outcome:
    """Solve on two meshes, or with the method "adaptive" on one, to each member's `aims`."""

    def solve(
        member: Members, aim: Any, protocol: Any, meshes: Any, tolerance: Any
    ) -> Outcome:
        problem = protocol, member, meshes, tolerance
        if method == "adaptive":
            return solve_adaptively(*problem, aim, backend, outputs)
        return solve_on_meshes(*problem, method, backend, outputs)

    return over_members(solve, devices)(members, aims, protocol, meshes, tolerance)


def local_devices() -> tuple:
    """The devices to use: all of this host's, unless the user has picked a default."""
    chosen = default_device()
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def bytes_per_member(protocol: AbstractProtocol, members: Members) -> int:
    rows = sum(x.size // len(x) * x.dtype.itemsize for x in members.rows.values())
    # Stages, stored intermediates and the mass matrix, generously.
    n = protocol.transfer.num_coordinates
    return rows + float_type().itemsize * (100 + 60 * n + 10 * n**2)


def default_chunk(
    protocol: AbstractProtocol, members: Members, size: int, device: Any
) -> int:
    """Members for each call on one device."""
    if device.platform == "cpu":
        return CPU_CHUNK
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = memory // 4 // bytes_per_member(protocol, members)
    # Powers of two, so that similar ensembles share compiled code.
    return min(
        1 << max(fitting.bit_length() - 1, 0), 1 << (size - 1).bit_length(), 2**20
    )
