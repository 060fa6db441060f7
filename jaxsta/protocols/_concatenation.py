"""This module joins open-loop moves into one."""

import functools
import itertools
import operator
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arguments import has_tracer
from .._numerics import rounding_of, tree_where
from .._report import Rows, numbers
from ..compiler._cache import compiled, quick_jit
from ..formats import stored_as
from ..mechanics._equations import Input, Time
from ..mechanics._limits import BOUNDED, Limits
from ..mechanics._transfer import Transfer, bounds, end_states, holding_inputs, limited
from ._base import (
    AbstractProtocol,
    Free,
    Motion,
    arrival_of,
    as_times,
    at_each_time,
    jumps_among,
    saturate,
)
from ._checks import check_protocol
from ._kept import kept

# Two ends are one if they differ by less than this fraction of the moves' sizes.
_SAME = {"float64": 1e-6, "float32": 1e-4}


@stored_as("Concatenation")
class Concatenation(AbstractProtocol):
    """These open-loop `protocols` follow one another, each from its entry of `start_times`."""

    protocols: tuple[AbstractProtocol, ...]
    transfer: Transfer
    start_times: Float[Array, " protocols"]
    duration: Time

    def _current(self, t: Time, each: list) -> Any:
        """Pick the entry of the protocol that runs at `t`."""
        later = lambda found, own: tree_where(t >= own[0], own[1], found)
        return functools.reduce(later, zip(self.start_times[1:], each[1:]), each[0])

    def command(self, state: PyTree, t: Time, segment: Time) -> Input:
        def own(x: AbstractProtocol, start: Time) -> Input:
            # One that is not running is read where it is surely finite.
            is_near = (segment >= start) & (segment - start <= 2 * x.duration)
            times = (
                jnp.where(is_near, y - start, 2 * x.duration) for y in (t, segment)
            )
            u = jnp.reshape(
                x.command(x.initial_state(), *times), self.transfer.num_inputs
            )
            return saturate(u, *bounds(x.transfer, "input"))

        return self._current(segment, list(map(own, self.protocols, self.start_times)))

    def input(self, t: Any) -> Float[Array, "*times inputs"]:
        return _evaluate(kept(self), as_times(t), wants_input=True)

    def reference(self, t: Any) -> Motion:
        return _evaluate(kept(self), as_times(t), wants_input=False)

    def segment_edges(self) -> Float[Array, " edges"]:
        return _shifted(self.start_times, [x.segment_edges() for x in self.protocols])

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        times = _shifted(self.start_times, [x.breakpoints for x in self.protocols])
        return jumps_among(kept(self), times)

    def avoids_kinks(self, state: PyTree) -> Any:
        each = [x.avoids_kinks(x.initial_state()) for x in self.protocols]
        return functools.reduce(operator.and_, each)

    def free_parameters(self) -> dict[str, Free]:
        return {}

    def _details(self) -> Rows:
        names = ", ".join(type(x).__name__ for x in self.protocols)
        return [("moves", f"{names}, from {numbers(self.start_times)} s")]


@quick_jit
def _shifted(starts: Array, times: list[Array]) -> Array:
    return jnp.concatenate(
        [starts[1:], *(x + jnp.ravel(own) for x, own in zip(starts, times))]
    )


@compiled("wants_input")
def _evaluate(whole: Concatenation, t: Array, *, wants_input: bool) -> Any:
    n, m = whole.transfer.num_coordinates, whole.transfer.num_inputs
    delay = arrival_of(whole.transfer, jnp.zeros(()))

    def one(t: Time) -> Any:
        each = zip(whole.protocols, whole.start_times)
        if wants_input:
            return whole._current(
                t, [jnp.reshape(x.input(t - start), m) for x, start in each]
            )
        motions = [
            tuple(jnp.reshape(y, n) for y in x.reference(t - start))
            for x, start in each
        ]
        return whole._current(t - delay, motions)

    return at_each_time(one, t)


@quick_jit
def _timing(durations: list[Array]) -> tuple[Array, Time]:
    times = jnp.cumsum(jnp.array([0.0, *durations]))
    return times[:-1], times[-1]


def _check_joint(i: int, first: Transfer, second: Transfer) -> None:
    names = f"`protocols[{i}]` and `protocols[{i + 1}]`"
    if jax.tree.structure(first.system) != jax.tree.structure(second.system) or (
        not has_tracer((first, second))
        and not eqx.tree_equal(first.system, second.system)
    ):
        raise ValueError(
            f"{names} are moves of different systems. Design all on the same one."
        )
    if has_tracer((first, second)):
        return
    ends = {
        "position and velocity": [np.asarray(end_states(x)) for x in (first, second)]
    }
    if first.system._has("lag"):
        ends["holding input, which a lag cannot jump between,"] = [
            np.asarray(holding_inputs(x)[0]) for x in (first, second)
        ]
    for what, (a, b) in ends.items():
        size = np.ptp(both := np.concatenate([a, b]), axis=0).max(
            axis=-1, keepdims=True
        )
        allowed = _SAME[a.dtype.name] * size + rounding_of(a.dtype) * np.abs(both).max(
            axis=0
        )
        if np.any(np.abs(a[1] - b[0]) > allowed):
            raise ValueError(
                f"{names} do not join: the one ends at the {what} {numbers(a[1].ravel())}, and the "
                f"next starts at {numbers(b[0].ravel())}. Start each where the last one ends."
            )
    if first.system._has("delay") and np.any(np.asarray(end_states(second))[0, 1]):
        raise ValueError(
            f"{names} meet in motion, but behind a `delay` each was designed to coast while its "
            "first command waits. Let them meet at rest."
        )


def _widest(transfers: list[Transfer]) -> Limits:
    """Return limits that all of the moves keep."""
    limits = [x.limits for x in transfers]
    if all(x is limits[0] for x in limits):
        return limits[0]
    found: dict = {}
    for name in set(BOUNDED).intersection(*map(limited, transfers)):
        low, high = jnp.array([bounds(x, name) for x in transfers]).swapaxes(0, 1)
        found |= {f"max_{name}": high.max(axis=0), f"min_{name}": low.min(axis=0)}
    found.pop("min_input_rate", None)
    is_shared = all(x.path is limits[0].path for x in limits)
    return Limits(**found, path=limits[0].path if is_shared else None)


def concatenate(protocols: Iterable[AbstractProtocol]) -> Concatenation:
    """Join open-loop moves of one system, each of which starts where the last one ends.

    The result's limits are the widest of theirs. Works under `jit`, `vmap` and differentiation.
    """
    if isinstance(protocols, AbstractProtocol) or not isinstance(protocols, Iterable):
        raise TypeError(
            "`protocols` must be a list of moves, as in sta.concatenate([there, back])."
        )
    if not (moves := tuple(protocols)):
        raise ValueError("`protocols` is empty. Give at least one move.")
    for i, x in enumerate(moves):
        check_protocol(x, f"protocols[{i}]")
        if np.size(x.sample_times()) or np.size(x.switches(x.initial_state())):
            raise TypeError(
                f"`protocols[{i}]` is a {type(x).__name__}, whose feedback would be lost. Join the "
                "open-loop moves, and put the feedback around the result."
            )
    transfers = [x.transfer for x in moves]
    first, last = transfers[0], transfers[-1]
    if first.system._has("schedule") and len(moves) > 1:
        raise ValueError(
            "`concatenate` cannot serve a system with a `schedule`: each move was designed for the "
            "time 0 at its start, and a later start is another problem. Design one move."
        )
    for i, pair in enumerate(itertools.pairwise(transfers)):
        _check_joint(i, *pair)
    whole = Transfer(
        first.system,
        first.start,
        last.target,
        _widest(transfers),
        start_velocity=first.start_velocity,
        target_velocity=last.target_velocity,
        start_input=first.start_input,
        target_input=last.target_input,
    )
    starts, duration = _timing([x.duration for x in moves])
    return Concatenation(
        protocols=moves, transfer=whole, start_times=starts, duration=duration
    )
