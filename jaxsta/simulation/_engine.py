"""Solve members from the host: in chunks, on every core or device, to a tolerance."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from .._arguments import check_memory, float_type
from ..compiler._backend import (
    Backend,
    compiled,
    count_cores,
    default_device,
    in_this_context,
    on_cpu,
)
from ..protocols._base import AbstractProtocol
from ._accuracy import (
    MAX_STEPS,
    REFINEMENT,
    Outcome,
    calibrate,
    choose_method,
    solve_adaptively,
    solve_on_meshes,
)
from ._members import MEMBER_AXIS, Members
from ._mesh import Mesh, stack_padded, subdivide

# The stages of this many members fit in a core's cache. At a power of two their arrays
# would all compete for the same cache lines, and a sweep would take half as long again.
_CPU_CHUNK = 2080
_ADAPTIVE_CPU_CHUNK = 128  # An adaptive batch waits for its slowest member.


def over_members(function: Callable, devices: tuple) -> Callable:
    """`function(member, *shared)` for a batch of members, shared out among devices."""

    def batched(members: Members, *shared: Any) -> Any:
        return jax.vmap(lambda member: function(member, *shared), (MEMBER_AXIS,))(
            members
        )

    if len(devices) <= 1:
        return batched
    apart, whole = PartitionSpec("members"), PartitionSpec()
    specs = jax.tree.map(
        lambda axis: whole if axis is None else apart,
        MEMBER_AXIS,
        is_leaf=lambda x: x is None,
    )
    return lambda members, *shared: jax.shard_map(
        batched,
        mesh=jax.sharding.Mesh(np.array(devices), ("members",)),
        in_specs=(specs, *[whole] * len(shared)),
        out_specs=apart,
        check_vma=False,  # diffrax's loops fail this check.
    )(members, *shared)


@compiled("method", "outputs", "devices")
def solve_chunk(
    protocol: AbstractProtocol,
    members: Members,
    meshes: Mesh,
    tol: Any,
    *,
    method: str,
    outputs: int,
    devices: tuple,
    backend: Backend,
) -> Outcome:
    def solve(
        member: Members, protocol: AbstractProtocol, meshes: Mesh, tol: Any
    ) -> Outcome:
        if method == "adaptive":
            mesh = jax.tree.map(lambda x: x[0], meshes)
            return solve_adaptively(protocol, member, mesh, tol, backend, outputs)
        return solve_on_meshes(protocol, member, meshes, method, backend, outputs)

    return over_members(solve, devices)(members, protocol, meshes, tol)


def local_devices() -> tuple:
    """The devices to use: all of this host's, unless the user has picked a default."""
    chosen = default_device()
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def _bytes_per_member(protocol: AbstractProtocol, members: Members) -> int:
    rows = sum(x[0].nbytes for x in members.rows.values())
    # Stages, stored intermediates and the mass matrix, generously.
    n = protocol.transfer.num_coordinates
    return rows + float_type().itemsize * (100 + 60 * n + 10 * n**2)


def default_chunk(
    protocol: AbstractProtocol, members: Members, size: int, device: Any
) -> int:
    """Members for each call on one device."""
    if device.platform == "cpu":
        return _CPU_CHUNK
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = memory // 4 // _bytes_per_member(protocol, members)
    # Powers of two, so that similar ensembles share compiled code.
    return min(
        1 << max(fitting.bit_length() - 1, 0), 1 << (size - 1).bit_length(), 2**20
    )


class Engine:
    """Solves any members of one ensemble under one protocol, each as if it were alone."""

    def __init__(
        self,
        protocol: AbstractProtocol,
        members: Members,
        mesh: Mesh,
        tol: float,
        *,
        chunk_size: int,
        devices: tuple,
        steps: int | None = None,
        outputs: int = 0,
    ):
        check_memory(
            f"`chunk_size` = {chunk_size:.3g}",
            float(chunk_size) * _bytes_per_member(protocol, members),
            "Lower it, or leave it out.",
        )
        self.protocol, self.members, self.mesh, self.tol = protocol, members, mesh, tol
        self.chunk_size, self.devices, self.outputs = chunk_size, devices, outputs
        self.method = choose_method(protocol, mesh, traced=False)
        self.steps = steps or calibrate(self._nominal_estimate, mesh, self.method, tol)

    def _run(self, members: Members, method: str, meshes: Mesh) -> Outcome:
        devices = self.devices if len(self.devices) > 1 else ()
        options = {"method": method, "outputs": self.outputs, "devices": devices}
        result = solve_chunk(self.protocol, members, meshes, self.tol, **options)
        return jax.tree.map(np.asarray, result)

    def _mesh_pair(self, steps: int, factor: int = 1) -> Mesh:
        pair = [subdivide(self.mesh, steps, factor * x) for x in (1, REFINEMENT)]
        return stack_padded(pair)

    def _nominal_estimate(self, steps: int) -> float:
        count = self.chunk_size * len(self.devices)
        members = self.members.unperturbed(self.protocol.transfer.system, count)
        result = self._run(members, self.method, self._mesh_pair(steps))
        # Kinks would drive the count up in vain; the adaptive solver takes those runs.
        return 0.0 if result.kinked[0] and steps > 24 else float(result.estimate[0])

    def _run_all(
        self, numbers: np.ndarray, method: str, meshes: Mesh, report: Callable
    ) -> Outcome:
        chunk = self.chunk_size
        if method == "adaptive" and on_cpu():
            chunk = min(chunk, _ADAPTIVE_CPU_CHUNK)
        chunk *= len(self.devices)

        @in_this_context
        def run(start: int) -> Outcome:
            part = numbers[start : start + chunk]
            padded = np.append(part, np.repeat(part[-1], chunk - len(part)))
            result = self._run(self.members.take(padded), method, meshes)
            report(len(part))
            return jax.tree.map(lambda x: x[: len(part)], result)

        starts = range(0, len(numbers), chunk)
        if len(starts) == 1:
            return jax.tree.map(np.array, run(0))
        # The first adaptive chunk compiles, which one thread should do alone.
        parts = [run(starts[0])] if method == "adaptive" else []
        with ThreadPoolExecutor(self._threads()) as pool:
            parts += pool.map(run, starts[len(parts) :])
        return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)

    def _threads(self) -> int:
        if not on_cpu():
            # One prepares the next chunk while the other waits for the device.
            return 2
        return max(1, count_cores() // len(self.devices))

    def solve(
        self, numbers: np.ndarray, report: Callable = lambda count: None
    ) -> Outcome:
        """Solve these members, and again more finely those whose estimate fails."""
        meshes = self._mesh_pair(self.steps)
        result = self._run_all(numbers, self.method, meshes, report)

        def redo(which: Any, method: str, steps: int, factor: int = 1) -> None:
            if which.any():
                meshes = self._mesh_pair(steps, factor)
                better = self._run_all(
                    numbers[which], method, meshes, lambda _: report(0)
                )
                jax.tree.map(lambda x, y: x.__setitem__(which, y), result, better)

        for factor in (2, 4, 8):
            if factor * self.steps <= 2 * MAX_STEPS:
                missed = (result.estimate > self.tol) & ~result.kinked
                redo(missed, self.method, self.steps, factor)
        redo((result.estimate > self.tol) | result.kinked, "adaptive", 1)
        return result
