"""Solve a chunk of members in one program, a tile at a time, on one device or on several."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...protocols._base import AbstractProtocol
from ..ensembles import TILE_AXIS, Members
from ..integration import Tolerance, Wanted, filled
from ._accuracy import ADAPTIVE, Outcome, Trial, solve_adaptively, solve_in_fixed_steps


def across(function: Callable, devices: tuple) -> Callable:
    """Return `function(own, *shared)`, with the rows of `own` and of the result shared out."""
    if len(devices) <= 1:
        return function
    return lambda own, *shared: jax.shard_map(
        function,
        mesh=jax.sharding.Mesh(np.array(devices), ("members",)),
        in_specs=(jax.P("members"), *[jax.P()] * len(shared)),
        out_specs=jax.P("members"),
        check_vma=False,  # diffrax's loops fail this check.
    )(own, *shared)


def _every_tile(solve: Callable, own: PyTree, size: int, tile: int) -> Outcome:
    """Solve equal tiles, padded, so that the stepping code is compiled once."""
    tiles = math.ceil(size / tile)
    length = math.ceil(size / tiles) | (tile & 1)  # A GPU's tiles must stay odd.

    def cut(x: Array) -> Array:
        padding = [(0, tiles * length - size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, "edge").reshape(tiles, length, *x.shape[1:])

    result = lax.map(solve, jax.tree.map(cut, own))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], result)


def _tiles_in_use(
    solve: Callable, own: PyTree, count: Array, tile: int, blank: Outcome
) -> Outcome:
    """Solve only as many tiles as hold `count` members, so that one program serves any number."""

    def next_tile(i: Array, whole: Outcome) -> Outcome:
        part = solve(
            jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, i * tile, tile), own)
        )
        write = lambda x, rows: lax.dynamic_update_slice_in_dim(x, rows, i * tile, 0)
        return jax.tree.map(write, whole, part)

    return lax.fori_loop(0, (count + tile - 1) // tile, next_tile, blank)


@compiled("methods", "tile", "devices")
def solve_chunk(
    members: Members,
    aims: Any,
    counts: Int[Array, " devices"] | None,
    protocol: AbstractProtocol,
    trial: Trial,
    tolerance: Tolerance,
    wanted: Wanted,
    *,
    methods: tuple[str, ...],
    tile: int,
    devices: tuple,
    backend: Backend,
) -> Outcome:
    """Solve each device's first `counts` members, or all. Adaptive solves need `aims`."""

    def on_a_device(
        own: tuple,
        common: Members,
        protocol: Any,
        trial: Trial,
        tolerance: Any,
        wanted: Wanted,
    ):
        fixed = () if methods == ADAPTIVE else methods
        tables = [filled(protocol, x, fixed, backend) for x in trial.tables]
        problem = protocol, trial._replace(tables=tables), tolerance

        @functools.partial(jax.vmap, axis_name=TILE_AXIS)
        def solve(own: tuple) -> Outcome:
            member = common._replace(number=own[0], rows=own[1])
            member = member.warmed(protocol.transfer)
            if fixed:
                return solve_in_fixed_steps(member, *problem, fixed, backend, wanted)
            aim, so_far = own[2]
            return solve_adaptively(member, *problem, aim, so_far, backend, wanted)

        own, count, size = own[:3], own[3], len(own[0])
        if size == tile or (count is None and size < tile and backend.cpu):
            return solve(own)
        if count is None:
            return _every_tile(solve, own, size, tile)
        blank = Outcome.blank(size, protocol.transfer, wanted, trial.gain is not None)
        return _tiles_in_use(solve, own, count[0], tile, blank)

    own, common = (*members[:2], aims, counts), members.common()
    return across(on_a_device, devices)(own, common, protocol, trial, tolerance, wanted)
