"""Cut members into chunks that suit the devices, and keep every device busy with them."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..._arguments import float_type
from ...compiler._backend import count_cores, default_device, in_this_context, on_cpu
from ..ensembles import MAX_MEMBERS, Members
from ..integration import Traits

# The stages of this many members fit in a core's cache, and a small sweep pays for no more.
# At a power of two their arrays would all compete for the same cache lines.
CPU_TILE = 392
TRACED_CPU_TILE = 2080
# With a noise on dynamics of so few multiplications, a third of that tile's time would go into
# calling kernels. Their tile has this many bytes in each array.
_LIGHT, _LIGHT_TILE_BYTES = 40, 6272
# Unless drawing a measured noise takes most of their time, as it would for the padding too.
_TABLE_TILE = 136
# Under the user's `jit` only XLA's own threads can use the other cores. They repay their
# waking from the first number of members, and a tile has the second for each core.
_FEWEST_FOR_THREADS, _THREADED_TILE = 2**13, 16_392
ADAPTIVE_CPU_TILE = 104  # An adaptive tile waits for its slowest member.
# A CPU's chunks have room for this many members, all of which even a small sweep clears. A
# summary's have more, as Python's call is all that the host then spends on them.
# The first is the fewest whole tiles that hold 2**14.
CPU_CHUNK, CPU_SUMMARY_CHUNK = 42 * CPU_TILE, 2**17
_CPU_CHUNK_BYTES = 2**22  # Of the members' own arrays.
_CPU_RESULT_BYTES, _GPU_RESULT_BYTES = 2**24, 2**29
_CPU_TABLE_BYTES, _GPU_TABLE_BYTES = 2**26, 2**31
# In steps of one member: a chunk lasts a few seconds at most, and repays its call.
_MOST_WORK, _LEAST_WORK = 2**26, 2**14
_WORTH_COMPILING, _NARROW_TILES = 2**24, (8, 72)
# For each core, so that none waits long for the last.
_CHUNKS_EACH = 2

# Many times what fills a GPU. Below the least, the time goes into launching kernels.
GPU_CHUNK, _LEAST_GPU_CHUNK = 2**20, 2**12
# Long runs get smaller chunks, so that a checkpoint or a progress bar need not wait for minutes.
_MOST_GPU_WORK, _FILLS_A_GPU = 2**40, 2**17
# A GPU's chunk is rounded up to this many leading bits, which pads it by under 1 %. Members
# that are solved again differ in number from sweep to sweep, so their chunks get fewer.
_SIZE_BITS, _EXTRA_SIZE_BITS = 8, 4


def local_devices() -> tuple:
    """Return the devices to use: all of this host's, unless the user has picked a default."""
    chosen = default_device()
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def _row_bytes(members: Members) -> int:
    return sum(x.size // len(x) * x.dtype.itemsize for x in members.rows.values())


def cpu_tile(members: Members, kind: Traits) -> int:
    if members.timing is None or kind.cost > _LIGHT:
        # A step with contacts has many small kernels.
        return 2 * CPU_TILE if kind.has_contacts else CPU_TILE
    return (
        _TABLE_TILE
        if members.timing.room
        else _LIGHT_TILE_BYTES // float_type().itemsize
    )


def for_long_runs(tile: int, size: int, steps: float) -> int:
    """Narrow the tile of a few members, if its padding would take longer than compiling anew."""
    if steps * tile < _WORTH_COMPILING:
        return tile
    return min(x for x in (*_NARROW_TILES, tile) if x >= min(size, tile))


def room_for_tables(members: Members) -> int:
    """Return the most members that may draw measured noises at once; odd, as a GPU's tiles are."""
    if members.timing is None or not members.timing.room:
        return MAX_MEMBERS
    most = _CPU_TABLE_BYTES if on_cpu() else _GPU_TABLE_BYTES
    return most // members.timing.table_bytes() | 1


def room_for_results(each: int) -> int:
    """Return the most members of a chunk, if each one's results have so many bytes."""
    return max((_CPU_RESULT_BYTES if on_cpu() else _GPU_RESULT_BYTES) // each, 1)


def _round_up(size: int, unit: int) -> int:
    return math.ceil(size / unit) * unit


class ChunkLayout(NamedTuple):
    """These are the sizes of a chunk, for each of its devices."""

    devices: tuple
    # Members in use; the room that the program has for them; and those solved at once.
    in_use: int
    capacity: int
    tile: int
    # Chunks under way at once: one more than can compute, so that the next is queued.
    threads: int

    def chunks(self, size: int) -> list[range]:
        length = self.in_use * len(self.devices)
        return [range(i, min(i + length, size)) for i in range(0, size, length)]

    def parts(self, chunk: range) -> list[range]:
        """Return each device's equal part of a chunk."""
        length = math.ceil(len(chunk) / len(self.devices))
        return [chunk[i * length : (i + 1) * length] for i in range(len(self.devices))]

    def packed(self, parts: list[PyTree]) -> PyTree:
        """Return the devices' rows in one array, each at the start of its own room."""

        def pack(*rows: np.ndarray) -> np.ndarray:
            if len(rows) == 1 and len(rows[0]) == self.capacity:
                return rows[0]
            shape = rows[0].shape[1:]
            whole = np.zeros((len(rows), self.capacity, *shape), rows[0].dtype)
            for room, own in zip(whole, rows):
                room[: len(own)] = own
                # Padding repeats a real member, so it is no harder to solve.
                room[len(own) : _round_up(len(own), self.tile)] = rows[0][0]
            return whole.reshape(-1, *shape)

        return jax.tree.map(pack, *parts)

    def unpack(self, parts: list[range], chunk: PyTree, whole: PyTree) -> None:
        """Copy the rows that are in use to their members' places in the `whole`."""
        for into, x in zip(jax.tree.leaves(whole), jax.tree.leaves(chunk)):
            for i, part in enumerate(parts):
                into[part.start : part.stop] = x[i * self.capacity :][: len(part)]

    def run(self, function: Callable[[range], Any], size: int) -> Sequence:
        """Run `function` of each chunk, side by side."""
        if len(chunks := self.chunks(size)) == 1:
            return [function(chunks[0])]
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(in_this_context(function), chunks))


def cpu_layout(
    devices: tuple, members: Members, size: int, most: int, tile: int, steps: int
) -> ChunkLayout:
    """Lay out a CPU's chunks. One program serves any `size`: it solves only the tiles in use."""
    room = min(most, _CPU_CHUNK_BYTES // (_row_bytes(members) + 1))
    tile = min(tile, most)
    capacity, cores = max(room // tile, 1) * tile, max(count_cores() // len(devices), 1)
    wanted = max(size / (len(devices) * cores * _CHUNKS_EACH), _LEAST_WORK / steps)
    in_use = min(_round_up(math.ceil(min(wanted, _MOST_WORK / steps)), tile), capacity)
    if (chunks := math.ceil(size / (in_use * len(devices)))) > 1:
        # As many for each core, so that they end together.
        each = size / (_round_up(chunks, min(cores, chunks)) * len(devices))
        in_use = _round_up(math.ceil(each), tile)
    return ChunkLayout(devices, in_use, capacity, tile, cores + 1)


def threaded_tile(size: int) -> int | None:
    """Choose a tile for a traced sweep on a CPU, if it is large enough to share out each kernel."""
    cores = count_cores()
    return cores * _THREADED_TILE if cores > 1 and size >= _FEWEST_FOR_THREADS else None


def device_memory(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", 2**32)


def gpu_room(device: Any, members: Members, coordinates: int, work: int) -> int:
    """Return the most members of a chunk: no more than fit in a quarter of the device's memory,
    or take seconds. `work` is a member's steps times the cost of an acceleration.
    """
    # Stages, stored intermediates and the mass matrix, generously.
    numbers = 100 + 60 * coordinates + 10 * coordinates**2
    each = _row_bytes(members) + float_type().itemsize * numbers
    brief = max(_MOST_GPU_WORK >> work.bit_length(), _FILLS_A_GPU)
    most = min(GPU_CHUNK, brief, room_for_tables(members))
    return max(min(device_memory(device) // 4 // each, most), 1)


def gpu_layout(devices: tuple, size: int, most: int, is_extra: bool) -> ChunkLayout:
    """Choose equal chunks, of one of few sizes, so that similar ensembles share compiled code."""
    chunks = math.ceil(size / (most * len(devices)))
    in_use = math.ceil(size / (chunks * len(devices)))
    bits = _EXTRA_SIZE_BITS if is_extra else _SIZE_BITS
    unit = 1 << max(in_use.bit_length() - bits, 0)
    least = _LEAST_GPU_CHUNK // len(devices)
    # At an even size XLA gives each thread several members, and runs out of registers.
    capacity = min(max(_round_up(in_use, unit), least), most) | 1
    return ChunkLayout(devices, in_use, capacity, capacity, 2)
