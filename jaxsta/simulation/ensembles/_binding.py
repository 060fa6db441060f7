"""Check an ensemble against a protocol."""

import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._arguments import (
    check_type,
    float_type,
    has_tracer,
    known_value,
    known_values,
    unplaced,
)
from ...compiler._cache import if_known, quick_jit
from ...mechanics._bath import has_linear_drag
from ...mechanics._dependence import (
    drive_reads,
    is_in_momentum,
    is_overwritten,
    moves_a_stop,
)
from ...mechanics._transfer import Transfer
from ...mechanics.model._drive import longest_delay
from ...mechanics.model._params import find_parameters, named_parameters
from ...protocols._base import AbstractProtocol, run_end
from ._ensemble import (
    MEASUREMENT_NOISES,
    ON_PARAMETER,
    Ensemble,
    is_drawn,
    noisy_parameters,
    sources,
)
from ._holds import Holds, choose_holds
from ._members import MEMBER_AXIS, Backlog, Members, given_members
from ._noise import AbstractNoise, WhiteNoise
from ._sobol import REPLICATES, directions
from ._thermal import thermal_start

_DELAY_PROBES = 256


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
    is_noise = isinstance(distribution, AbstractNoise)
    widths = [x.shape for x in jax.tree.leaves(distribution)]
    for width in distribution._shapes() if is_noise else widths:
        if width not in ((), shape):
            raise ValueError(
                f"The distribution of `{name}` must have scalar widths, or widths of "
                f"shape {shape}, but has {width}."
            )


def varied_in_time(argument: str, name: str, transfer: Transfer) -> dict[str, tuple]:
    """Give the parameters that a user's `name` stands for, with their shapes, if they may jump."""
    system = transfer.system
    found = find_parameters(argument, (name,), system.params)
    for parameter in found:
        if is_in_momentum(system, transfer.start, name=parameter):
            raise ValueError(
                f"`{argument}` names {name!r}, but `{parameter}` is in the mass matrix or "
                "the momentum, so the velocity would have to jump with its noise. Give the "
                "force that varies a parameter of its own, or vary this one only from member "
                "to member, with `params`."
            )
        if moves_a_stop(system, transfer.start, name=parameter):
            raise ValueError(
                f"`{argument}` names {name!r}, but `gaps` reads `{parameter}`, so a stop would "
                "jump with its noise. Vary it only from member to member, with `params`, or "
                "make the stop's position a coordinate."
            )
        if drive_reads(system, name=parameter):
            raise ValueError(
                f"`{argument}` names {name!r}, but the `drive` reads `{parameter}`, and its times "
                "cannot be noisy. Vary it only from member to member, with `params`."
            )
        if is_overwritten(system, name=parameter):
            raise ValueError(
                f"`{argument}` names {name!r}, but the `schedule` sets `{parameter}` without "
                "reading it, so its noise would be lost. Name a parameter that the schedule reads."
            )
    return {x: named_parameters(system.params)[x].shape for x in found}


def _on_parameters(transfer: Transfer, ensemble: Ensemble) -> dict[str, Any]:
    noises = {}
    for name, noise in noisy_parameters(ensemble).items():
        for parameter, shape in varied_in_time("params_noise", name, transfer).items():
            _check_widths(f"params_noise[{name!r}]", noise, shape)
            if ON_PARAMETER + parameter in noises:
                raise ValueError(
                    f"`params_noise` names `{parameter}` twice. Give it one noise."
                )
            noises[ON_PARAMETER + parameter] = noise
    return noises


def _of_temperature(transfer: Transfer, ensemble: Ensemble) -> dict[str, Any]:
    if (energy := ensemble.thermal_energy) is None:
        return {}
    found: dict = {"thermal": thermal_start(transfer, energy)}
    if not ensemble.bath:
        return found
    system = transfer.system
    if not (system._has("rayleigh") and has_linear_drag(system, transfer.start)):
        raise ValueError(
            "`bath` needs a system whose `rayleigh` is quadratic in the velocities, as for "
            "viscous drag: no other has a Langevin force that goes with it. Give it one, or "
            "use `input_noise`."
        )
    return found | {
        "bath": WhiteNoise(2 * (energy if has_tracer(energy) else np.asarray(energy)))
    }


def _check_samples(name: str, given: int, protocol: AbstractProtocol) -> None:
    times = protocol.sample_times()
    values, end = known_value(times), known_value(run_end(protocol))
    taken = len(times) if values is None or end is None else np.sum(values < end)
    if given < taken:
        raise ValueError(
            f"`{name}` has {given} samples, but the protocol takes {taken}."
        )


def static_shapes(transfer: Transfer) -> dict[str, tuple[int, ...]]:
    """Return the shape of each error that a member keeps all through its run."""
    starts = dict.fromkeys(("position_error", "velocity_error"), transfer.start.shape)
    parameters = named_parameters(transfer.system.params)
    return starts | {name: x.shape for name, x in parameters.items()}


def _shapes(transfer: Transfer) -> dict[str, tuple[int, ...]]:
    noises = dict.fromkeys(MEASUREMENT_NOISES, transfer.start.shape)
    return static_shapes(transfer) | noises | {"input_noise": (transfer.num_inputs,)}


def _sobol_directions(transfer: Transfer, distributions: dict) -> dict | None:
    """Deal out the dimensions. The first, which are the best, go to the start."""
    shapes = {"thermal": (2, *transfer.start.shape)} | static_shapes(transfer)
    counts = {k: math.prod(x) for k, x in shapes.items() if k in distributions}
    if not counts:
        return None
    table, edges = directions(sum(counts.values())), np.cumsum([*counts.values()])
    return dict(zip(counts, np.split(table, edges[:-1])))


def replicates_of(ensemble: Ensemble | None) -> int:
    """Count the independent sets among which its members take turns; 0 if each is its own."""
    return REPLICATES if ensemble is not None and ensemble.sampling == "sobol" else 0


def normal_counts(
    members: Members, protocol: AbstractProtocol, holds: Holds
) -> dict[str, int]:
    """Count the normal numbers that each kind of error is drawn from, for `timed` members."""
    transfer, counts = protocol.transfer, {}
    static, shapes = static_shapes(transfer), _shapes(transfer)
    for name, x in members.distributions.items():
        size = math.prod(
            shapes.get(name.removeprefix(ON_PARAMETER), transfer.start.shape)
        )
        if name in static:
            counts[name] = size
        elif name == "thermal":
            counts[name] = 2 * size * x.count_draws(transfer)
        elif isinstance(x, AbstractNoise):
            counts[name] = 2 * size * x._count_pairs(members.timing, holds.count)
        else:
            is_sampled = name in MEASUREMENT_NOISES
            draws = len(protocol.sample_times()) if is_sampled else holds.count
            counts[name] = (size + size % 2) * max(draws, 1)
    return counts


@quick_jit
def _longest_delay(transfer: Transfer, probes: Members) -> Any:
    own = lambda x: longest_delay(x.true_system(transfer.system), transfer.num_inputs)
    return jnp.nanmax(jax.vmap(own, (MEMBER_AXIS,))(probes))


def _with_backlog(members: Members, protocol: AbstractProtocol) -> Members:
    """Make room for the samples in the longest delay of some probes, and for half as many more."""
    transfer = protocol.transfer
    if not transfer.system._has("delay") or len(protocol.sample_times()) < 2:
        return members
    with jax.ensure_compile_time_eval():
        known = known_values((transfer, members, protocol.sample_times()))
    if known is None:
        return members
    probes, times = known[1].probes(_DELAY_PROBES).widened(), np.asarray(known[2])
    delay = 1.5 * float(if_known(_longest_delay, known[0], probes))
    most = np.max(
        np.searchsorted(times, times + delay, "right") - np.arange(len(times))
    )
    return members._replace(backlog=Backlog(2 ** math.ceil(math.log2(most + 1))))


def nominal_backlog(protocol: AbstractProtocol) -> Backlog | None:
    start = np.zeros((1, protocol.transfer.num_coordinates), float_type())
    return _with_backlog(given_members(position_error=start), protocol).backlog


def bind_ensemble(
    protocol: AbstractProtocol, ensemble: Ensemble, steps: int | None = None
) -> tuple[Members, Holds]:
    """Check the ensemble against the protocol. The result's `number` is not yet set."""
    check_type("ensemble", ensemble, Ensemble, "Use sta.Ensemble(position_error=...).")
    members = _with_backlog(members_of(protocol.transfer, ensemble), protocol)
    for name in MEASUREMENT_NOISES:
        if np.ndim(members.rows.get(name, 0)) == 3:
            _check_samples(name, members.rows[name].shape[1], protocol)
    return members, choose_holds(protocol, members, ensemble.noise_hold, steps)


def members_of(transfer: Transfer, ensemble: Ensemble) -> Members:
    parameters, shapes = named_parameters(transfer.system.params), _shapes(transfer)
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
        if is_drawn(source):
            _check_widths(name, source, shapes[name])
            distributions[name] = source
        else:
            array = source if has_tracer(source) else np.asarray(source)
            rows[name] = _fit_array(name, array, shapes[name])
    key = unplaced(ensemble.key)
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)[-2:]
    distributions |= _on_parameters(transfer, ensemble)
    distributions |= _of_temperature(transfer, ensemble)
    sobol = (
        _sobol_directions(transfer, distributions) if replicates_of(ensemble) else None
    )
    return Members(np.uint32(0), rows, distributions, key, sobol=sobol)
