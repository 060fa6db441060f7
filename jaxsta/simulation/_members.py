"""An ensemble fitted to a protocol, and cut into members."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from .._arguments import check_type, has_tracer, known_value, unplaced
from ..compiler._kernels import store
from ..compiler._scalars import Scalars, split
from ..mechanics._params import named_parameters, parameter_name
from ..mechanics._system import System
from ..mechanics._transfer import Transfer
from ..protocols._base import AbstractProtocol
from ..protocols._periods import count_periods
from ._ensemble import MEASUREMENT_NOISES, Ensemble, is_distribution, sources
from ._random import AbstractDistribution, stream_key, threefry
from ._settling import the_move

# Short beside the motion of most moves, so that the noise acts as if it were white.
DEFAULT_HOLDS = 1000


class Members(NamedTuple):
    """One member, or under `MEMBER_AXIS` many."""

    # NumPy arrays on the host, and JAX arrays once traced.
    number: Any
    rows: dict[str, Any]
    distributions: dict[str, AbstractDistribution]
    key: UInt32[Array, " 2"]

    def has(self, name: str) -> bool:
        return name in self.rows or name in self.distributions

    def source(self, name: str, shape: tuple[int, ...]) -> Callable[[Any], Scalars]:
        """One member's error of this name, as a function of the hold's or sample's number."""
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
        key, pairs = stream_key(self.key, name), math.ceil(count / 2)
        width = lambda i: lambda x: jnp.broadcast_to(x, shape).ravel()[i]
        channels = [
            jax.tree.map(width(i), self.distributions[name]) for i in range(count)
        ]

        def drawn(draw: Any) -> Scalars:
            first = jnp.asarray(draw).astype(jnp.uint32) * pairs
            # In a kernel of their own, twice as many words fit in a vector as doubles do.
            words = [
                store(threefry(key, (self.number, first + i))) for i in range(pairs)
            ]
            parts = (x._from_bits(words[i // 2], i % 2) for i, x in enumerate(channels))
            return Scalars(tuple(parts), shape)

        return drawn

    def plant(self, system: System) -> System:
        """The system with one member's true parameters."""

        def true_value(path: tuple, nominal: Array) -> Array:
            name = parameter_name(path)
            if name in self.distributions:
                error = jnp.stack(self.source(name, nominal.shape)(0).parts)
                return nominal + error.reshape(nominal.shape)
            return self.rows.get(name, nominal)

        return system._with_params(jax.tree.map_with_path(true_value, system.params))

    def initial_state(self, transfer: Transfer) -> tuple[Scalars, Scalars]:
        def perturbed(name: str, nominal: Array | None) -> Scalars:
            error = self.source(name, transfer.start.shape)(0)
            if nominal is None:
                return error
            return jax.tree.map(jnp.add, split(nominal), error)

        q = perturbed("position_error", transfer.start)
        return q, perturbed("velocity_error", transfer.start_velocity)

    def given_offset(self, coordinates: int) -> Float[Array, "2 coordinates"]:
        """One member's initial errors, as far as they come from arrays."""
        names = ("position_error", "velocity_error")
        return jnp.stack(
            [self.rows.get(name, jnp.zeros(coordinates)) for name in names]
        )

    def take(self, numbers: Any) -> "Members":
        """The members with these numbers, from the whole ensemble's."""
        if isinstance(numbers, range):  # Their rows need no copy.
            ends = numbers.start, numbers.stop
            rows = {name: x[slice(*ends)] for name, x in self.rows.items()}
            return self._replace(number=np.arange(*ends, dtype=np.uint32), rows=rows)
        xp: Any = jnp if has_tracer(numbers) else np
        whole = jax.tree.map(jnp.asarray, self.rows) if xp is jnp else self.rows
        rows = {name: x[numbers] for name, x in whole.items()}
        return self._replace(number=xp.asarray(numbers, np.uint32), rows=rows)

    def common(self) -> "Members":
        """Without what differs from member to member."""
        return self._replace(number=None, rows={})

    def unperturbed(self, system: System) -> "Members":
        """An ensemble of the same structure, of one member with no errors at all."""
        nominal = named_parameters(system.params)
        rows = {
            name: np.zeros((1, *x.shape[1:]), x.dtype)
            + np.asarray(nominal.get(name, 0), x.dtype)
            for name, x in self.rows.items()
        }
        zero = lambda x: np.zeros(x.shape, x.dtype)
        distributions = jax.tree.map(zero, self.distributions)
        return Members(self.number, rows, distributions, self.key)


MEMBER_AXIS: Any = Members(0, 0, None, None)  # pyright: ignore[reportArgumentType]
# The name of the `vmap` over the members that are solved together.
TILE_AXIS = "tile"


class Holds(eqx.Module):
    """The timing of the input noise; a `length` of None shares out the duration."""

    length: Array | None
    count: int = eqx.field(static=True)


NO_NOISE = Holds(None, 1)


def _fit_array(name: str, array: Any, shape: tuple[int, ...]) -> Any:
    sequence = name.endswith("noise") and array.ndim == 3
    if array.ndim == 1 and shape == (1,):
        return array[:, None]
    if array.shape[2 if sequence else 1 :] != shape:
        expected = ", ".join(["members", *map(str, shape)])
        raise ValueError(
            f"`{name}` must have shape ({expected}), one row for each member, but has "
            f"{array.shape}."
        )
    return array


def _check_widths(name: str, distribution: Any, shape: tuple[int, ...]) -> None:
    for width in jax.tree.leaves(distribution):
        if width.shape not in ((), shape):
            raise ValueError(
                f"The distribution of `{name}` must have scalar widths, or widths of "
                f"shape {shape}, but has {width.shape}."
            )


def _check_samples(name: str, given: int, protocol: AbstractProtocol) -> None:
    times = protocol.sample_times()
    values, end = known_value(times), known_value(protocol.duration)
    taken = len(times) if values is None or end is None else np.sum(values < end)
    if given < taken:
        raise ValueError(
            f"`{name}` has {given} samples, but the protocol takes {taken}."
        )


def _holds(
    protocol: AbstractProtocol, ensemble: Ensemble, noise: Any, steps: int | None
) -> Holds:
    given = None if noise is None or is_distribution(noise) else noise.shape[1:-1]
    if noise is None or given == ():
        return NO_NOISE
    hold, move = ensemble.noise_hold, the_move(protocol)
    if hold is None:
        count = given[0] if given else DEFAULT_HOLDS
        if move is protocol:
            return Holds(None, count)
        # Settling leaves the move's own noise as it is.
        with jax.ensure_compile_time_eval():
            hold = jnp.asarray(move.duration, protocol.duration.dtype) / count
    count = count_periods("`noise_hold`", hold, protocol.duration)
    if given and count and given[0] < count:
        raise ValueError(
            f"`input_noise` has {given[0]} holds, but needs {count} to cover the run. Give it "
            "more, or a longer `noise_hold`."
        )
    count = count or (given[0] if given else steps)
    if count is None:
        raise ValueError(
            "`noise_hold` or the run's length is traced, so the number of holds is unknown. "
            "Give `steps`, at least the run's length over the hold's, or leave out "
            "`noise_hold` and `settle`."
        )
    return Holds(hold, count)


def fit(
    protocol: AbstractProtocol, ensemble: Ensemble, steps: int | None = None
) -> tuple[Members, Holds]:
    """Check the ensemble against the protocol. The result's `number` is not yet set."""
    check_type("ensemble", ensemble, Ensemble, "Use sta.Ensemble(position_error=...).")
    transfer = protocol.transfer
    parameters = {
        name: x.shape for name, x in named_parameters(transfer.system.params).items()
    }
    shapes = {
        "position_error": (transfer.num_coordinates,),
        "velocity_error": (transfer.num_coordinates,),
        **dict.fromkeys(MEASUREMENT_NOISES, (transfer.num_coordinates,)),
        "input_noise": (transfer.num_inputs,),
        **parameters,
    }
    rows, distributions = {}, {}
    # A dict may name the fields of a dataclass or of a named tuple.
    as_attributes = lambda name: re.sub(r"\['(\w+)'\]", r".\1", name)
    aliases = {as_attributes(name): name for name in parameters}
    for name, source in sources(ensemble).items():
        name = name if name in shapes else aliases.get(as_attributes(name), name)
        if name not in shapes:
            raise ValueError(
                f"The ensemble sets `{name}`, which the system lacks. Its parameters "
                f"are: {', '.join(parameters) or 'none'}."
            )
        if is_distribution(source):
            _check_widths(name, source, shapes[name])
            distributions[name] = source
        else:
            array = source if has_tracer(source) else np.asarray(source)
            rows[name] = _fit_array(name, array, shapes[name])
    for name in MEASUREMENT_NOISES:
        if name in rows and rows[name].ndim == 3:
            _check_samples(name, rows[name].shape[1], protocol)
    key = unplaced(ensemble.key)
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)[-2:]
    holds = _holds(
        protocol, ensemble, {**rows, **distributions}.get("input_noise"), steps
    )
    return Members(np.uint32(0), rows, distributions, key), holds


def given_members(**rows: Any) -> Members:
    """Members with these rows and no draws: one, or as many as `position_error` has."""
    shape = np.shape(rows["position_error"])[:-1]
    return Members(np.zeros(shape, np.uint32), rows, {}, np.zeros(2, np.uint32))  # pyright: ignore[reportArgumentType]


def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the flag is set for any member of the tile. A branch on this is a real one."""
    return lax.pmax(flag.astype(jnp.int32), TILE_AXIS) > 0
