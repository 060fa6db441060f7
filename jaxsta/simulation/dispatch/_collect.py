"""Bring members' results to the host. The verdicts come too only for those to be solved again."""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Int

from ..._arguments import outside_mesh
from ..results import Ends
from ._accuracy import Outcome
from ._chunk_layout import ChunkLayout
from ._engine import Engine

# A CPU device adopts an array that starts at a multiple of so many bytes, and copies any other.
_ALIGNMENT = 64

# Members' numbers, and their outcomes.
Doubtful: TypeAlias = tuple[Int[np.ndarray, " members"], Outcome]


@jax.jit
def _gather(outcome: Outcome, rows: Array) -> Outcome:
    return jax.tree.map(lambda x: x[rows], outcome)


def fetched(
    outcome: Outcome, rows: np.ndarray, layout: ChunkLayout, firsts: list[int]
) -> Doubtful:
    """Fetch these rows of a chunk, whose devices' members begin at the numbers `firsts`."""
    device, row = np.divmod(rows, layout.capacity)
    with outside_mesh():
        if layout.devices[0].platform != "cpu":  # Only those, by one of few programs.
            padded = np.resize(rows, 16 ** -(-len(rows).bit_length() // 4))
            outcome, rows = _gather(outcome, padded), np.arange(len(rows))
        found = jax.tree.map(lambda x: np.asarray(x)[rows], outcome)
    return np.array(firsts)[device] + row, found


def improved(
    engine: Engine, doubtful: list[Doubtful], report: Callable
) -> tuple[Int[np.ndarray, " members"], Ends]:
    numbers, outcome = jax.tree.map(lambda *xs: np.concatenate(xs), *doubtful)
    return numbers, engine.improved(numbers, outcome, lambda: report(0)).ends()


def _aligned(size: int, like: np.ndarray) -> np.ndarray:
    shape = size, *like.shape[1:]
    length = math.prod(shape) * like.itemsize
    room = np.empty(length + _ALIGNMENT, np.uint8)
    own = room[-room.ctypes.data % _ALIGNMENT :][:length]
    return own.view(like.dtype).reshape(shape)


def collected(engine: Engine, numbers: range, report: Callable, verified: bool) -> Ends:
    """Solve these members, and give how each ends."""
    blank = Ends.blank(0, engine.protocol.transfer, engine.wanted)
    whole = jax.tree.map(lambda x: _aligned(len(numbers), x), blank)

    def read(
        layout: ChunkLayout, parts: list[range], outcome: Outcome
    ) -> Doubtful | None:
        aim, outcome = outcome.aim, jax.tree.map(np.asarray, outcome._replace(aim=None))
        in_use = np.arange(layout.capacity) < np.array([[len(x)] for x in parts])
        layout.unpack(parts, outcome.ends(), whole)
        report(sum(map(len, parts)))
        if not len(rows := np.flatnonzero(outcome.doubtful & in_use.ravel())):
            return None
        firsts = [numbers.start + x.start for x in parts]
        return fetched(outcome._replace(aim=aim), rows, layout, firsts)

    found = engine.each_chunk(engine.first_pass(numbers, verified), read)
    if doubtful := [x for x in found if x]:
        which, ends = improved(engine, doubtful, report)
        jax.tree.map(lambda x, y: x.__setitem__(which - numbers.start, y), whole, ends)
    return whole
