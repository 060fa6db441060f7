"""This module holds an ensemble that is bound to a protocol, and cuts it into members."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from ..._arguments import has_tracer
from ...compiler._scalars import Scalars, split
from ...mechanics._equations import Phase
from ...mechanics._system import System
from ...mechanics._transfer import Transfer, end_states
from ...mechanics.model._params import named_parameters, parameter_name
from ...protocols._base import AbstractProtocol
from ._ensemble import ON_PARAMETER
from ._noise import AbstractNoise, Signal, Timing
from ._random import AbstractDistribution, Gaussian, Stream, normal_of, stream_key
from ._sobol import REPLICATES, sobol_words

# Before an error's name, for rows that decide its draws: by the normal numbers themselves, or by
# the number of the member whose draws to take.
NORMALS_OF, NUMBER_OF = "normals of ", "number of "

# Where the delays cannot be seen, so many samples may be on their way at once.
_USUAL_BACKLOG = 128


class Backlog(eqx.Module):
    """This is the most samples that any member has in its delay at once."""

    size: int = eqx.field(static=True)


class Members(NamedTuple):
    """This is one member, or under `MEMBER_AXIS` many."""

    # NumPy arrays on the host, and JAX arrays once traced.
    number: Any
    rows: dict[str, Any]
    # Also the noises with a spectrum, the "bath" among them, and the "thermal" start.
    distributions: dict[str, Any]
    key: UInt32[Array, " 2"]
    timing: Timing | None = None
    # The direction numbers of each error that is drawn from Sobol points.
    sobol: dict[str, Any] | None = None
    backlog: Backlog | None = None

    def backlog_for(self, protocol: AbstractProtocol) -> int:
        most = _USUAL_BACKLOG if self.backlog is None else self.backlog.size
        return max(min(most, len(protocol.sample_times())), 1)

    @property
    def replicates(self) -> int:
        return REPLICATES if self.sobol else 0

    def has(self, name: str) -> bool:
        return name in self.rows or name in self.distributions

    def noises(self) -> dict[str, AbstractNoise]:
        every = self.distributions.items()
        return {name: x for name, x in every if isinstance(x, AbstractNoise)}

    def noisy_parameters(self) -> list[str]:
        return [name for name in self.distributions if name.startswith(ON_PARAMETER)]

    def has_held_draws(self) -> bool:
        """Tell whether there is noise that is independent from hold to hold, whatever
        their length.
        """
        held = (
            self.distributions.get(x) for x in ("input_noise", *self.noisy_parameters())
        )
        is_given = np.ndim(self.rows.get("input_noise", 0)) == 3
        return is_given or any(isinstance(x, AbstractDistribution) for x in held)

    def stochastic_forcing(self) -> dict[str, Any]:
        """Return what sets off the system's own motion in every member: noises, and a thermal
        start.
        """
        every = self.distributions.items()
        return {name: x for name, x in every if not isinstance(x, AbstractDistribution)}

    def _stream(self, name: str, shape: tuple[int, ...]) -> Stream:
        number, given = (self.rows.get(x + name) for x in (NUMBER_OF, NORMALS_OF))
        number = self.number if number is None else number
        return Stream(stream_key(self.key, name), number, shape, given)

    def _sobol_words(self, name: str, stream: Stream) -> list[Array] | None:
        own = (self.sobol or {}).get(name)
        return None if own is None else sobol_words(stream, own)

    def source(self, name: str, shape: tuple[int, ...]) -> Callable[[Any], Scalars]:
        """Give one member's error of this name, as a function of the hold's or sample's number."""
        count = math.prod(shape)
        if name in self.rows:
            row = self.rows[name]
            if row.ndim > len(shape):
                pick = lambda draw: row[jnp.minimum(draw, len(row) - 1)]
                return lambda draw: Scalars(
                    tuple(jnp.unstack(pick(draw).ravel())), shape
                )
            constant = Scalars(tuple(jnp.unstack(row.ravel())), shape)
            return lambda draw: constant
        if name not in self.distributions:
            return lambda draw: Scalars((jnp.zeros(()),) * count, shape)
        stream = self._stream(name, shape)
        width = lambda i: lambda x: jnp.broadcast_to(x, shape).ravel()[i]
        channels = [
            jax.tree.map(width(i), self.distributions[name]) for i in range(count)
        ]
        if words := self._sobol_words(name, stream):
            parts = tuple(x._from_fraction(y) for x, y in zip(channels, words))
            return lambda draw: Scalars(parts, shape)
        return lambda draw: stream.drawn(draw, channels)

    def signal(self, name: str, shape: tuple[int, ...], may_branch: bool) -> Signal:
        """Do the same for what is held, which may have a spectrum."""
        noise, timing = self.distributions.get(name), self.timing
        if timing and noise and not isinstance(noise, AbstractDistribution):
            return noise._signal(self._stream(name, shape), timing, may_branch)
        source, stride = self.source(name, shape), timing and timing.stride
        return Signal.of(source if stride is None else lambda i: source(i // stride))

    def true_system(self, system: System) -> System:
        """Return the system with one member's true parameters."""

        def true_value(path: tuple, nominal: Array) -> Array:
            name = parameter_name(path)
            if name in self.distributions:
                error = jnp.stack(self.source(name, nominal.shape)(0).parts)
                return nominal + error.reshape(nominal.shape)
            return self.rows.get(name, nominal)

        return system._with_params(jax.tree.map_with_path(true_value, system.params))

    def varies_parameters(self) -> bool:
        return any(x.startswith("params") for x in (*self.rows, *self.distributions))

    def erred_start(self, transfer: Transfer) -> tuple[Scalars, Scalars]:
        """Return the start with one member's initial errors."""

        def perturbed(name: str, nominal: Array | None) -> Scalars:
            error = self.source(name, transfer.start.shape)(0)
            if nominal is None:
                return error
            return jax.tree.map(jnp.add, split(nominal), error)

        q = perturbed("position_error", transfer.start)
        return q, perturbed("velocity_error", transfer.start_velocity)

    def warmed(self, transfer: Transfer) -> "Members":
        """Draw one member's thermal start and keep it, as it is dear to draw for every solve."""
        if "thermal" in self.rows or "thermal" not in self.distributions:
            return self
        system, start = self.true_system(transfer.system), end_states(transfer)[0]
        stream = self._stream("thermal", transfer.start.shape)
        if words := self._sobol_words("thermal", stream):
            stream = stream._replace(given=normal_of(jnp.stack(words)))
        offset = self.distributions["thermal"].offset(
            transfer.system, system, start, stream
        )
        return self._replace(rows=self.rows | {"thermal": offset})

    def initial_state(self, transfer: Transfer) -> tuple[Scalars, Scalars]:
        state = self.erred_start(transfer)
        if (offset := self.warmed(transfer).rows.get("thermal")) is None:
            return state
        return jax.tree.map(jnp.add, state, split(tuple(offset)))

    def given_offset(self, coordinates: int) -> Phase:
        """Return one member's initial errors, as far as they come from arrays."""
        names = ("position_error", "velocity_error")
        return jnp.stack(
            [self.rows.get(name, jnp.zeros(coordinates)) for name in names]
        )

    def take(self, numbers: Any) -> "Members":
        """Return the members with these numbers, from the whole ensemble's."""
        if isinstance(numbers, range):  # Their rows need no copy.
            ends = numbers.start, numbers.stop
            rows = {name: x[slice(*ends)] for name, x in self.rows.items()}
            return self._replace(number=np.arange(*ends, dtype=np.uint32), rows=rows)
        xp: Any = jnp if has_tracer(numbers) else np
        whole = jax.tree.map(jnp.asarray, self.rows) if xp is jnp else self.rows
        rows = {name: x.take(numbers, 0) for name, x in whole.items()}
        return self._replace(number=xp.asarray(numbers, np.uint32), rows=rows)

    def common(self) -> "Members":
        """Leave out what differs from member to member."""
        return self._replace(number=None, rows={})

    def probes(self, count: int) -> "Members":
        """Return about so many members that span the ensemble, with each array's extremes.

        Their draws are the same for any key.
        """
        xp: Any = jnp if has_tracer(self.rows) else np
        size = min(map(len, self.rows.values()), default=count)
        arrays = [
            x.reshape(size, -1) for k, x in self.rows.items() if not k.endswith("noise")
        ]
        chosen = [pick(x, axis=0) for x in arrays for pick in (xp.argmin, xp.argmax)]
        chosen = chosen if count < size else []
        others = max(count - sum(map(len, chosen)), count // 2)
        chosen = xp.concatenate(
            [*chosen, np.linspace(0, size - 1, others).round().astype(int)]
        )
        found = self.take(
            chosen[:1] if size == 1 and not self.distributions else chosen
        )
        number = np.arange(len(found.number), dtype=np.uint32)
        return found._replace(number=number, key=np.zeros(2, np.uint32))

    def widened(self) -> "Members":
        """Stretch the normal errors, so that a few hundred members reach as far as a billion do."""
        wider = lambda x: (
            eqx.tree_at(lambda x: x.std, x, 2 * np.asarray(x.std))
            if isinstance(x, Gaussian)
            else x
        )
        return self._replace(
            distributions={k: wider(x) for k, x in self.distributions.items()}
        )

    def unperturbed(self, system: System, size: int) -> "Members":
        """Return an ensemble of the same structure, whose `size` members choose the steps.

        They keep only `stochastic_forcing`, with draws that are the same for any key.
        """
        nominal = named_parameters(system.params)
        rows = {
            name: np.zeros((size, *x.shape[1:]), x.dtype)
            + np.asarray(nominal.get(name, 0), x.dtype)
            for name, x in self.rows.items()
        }
        zero = lambda x: np.zeros(x.shape, x.dtype)
        distributions = (
            jax.tree.map(zero, self.distributions) | self.stochastic_forcing()
        )
        return self._replace(rows=rows, distributions=distributions, key=zero(self.key))


MEMBER_AXIS: Any = Members(0, 0, *[None] * 5)  # pyright: ignore[reportArgumentType]
# The name of the `vmap` over the members that are solved together.
TILE_AXIS = "tile"


def given_members(**rows: Any) -> Members:
    """Return members with these rows and no draws: one, or as many as `position_error` has."""
    shape = np.shape(rows["position_error"])[:-1]
    return Members(np.zeros(shape, np.uint32), rows, {}, np.zeros(2, np.uint32))  # pyright: ignore[reportArgumentType]
