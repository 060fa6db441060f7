"""Check an ensemble against a protocol."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._arguments import check_type, has_tracer, known_value, unplaced
from ...mechanics._bath import has_linear_drag
from ...mechanics._params import find_parameters, named_parameters
from ...mechanics._system import is_in_momentum, moves_a_stop
from ...mechanics._transfer import Transfer
from ...protocols._base import AbstractProtocol
from ._ensemble import (
    MEASUREMENT_NOISES,
    ON_PARAMETER,
    Ensemble,
    is_drawn,
    noisy_parameters,
    sources,
)
from ._holds import Holds, choose_holds
from ._members import Members
from ._noise import AbstractNoise, WhiteNoise
from ._thermal import thermal_start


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
    values, end = known_value(times), known_value(protocol.duration)
    taken = len(times) if values is None or end is None else np.sum(values < end)
    if given < taken:
        raise ValueError(
            f"`{name}` has {given} samples, but the protocol takes {taken}."
        )


def bind_ensemble(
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
        if is_drawn(source):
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
    distributions |= _on_parameters(transfer, ensemble)
    distributions |= _of_temperature(transfer, ensemble)
    members = Members(np.uint32(0), rows, distributions, key)
    return members, choose_holds(protocol, members, ensemble.noise_hold, steps)
