"""The schema gives the name and the fields under which each class is stored.

These names are the format of saved files, and decide a checkpoint's digest. So a class may be
renamed or moved freely, and a renamed attribute needs only `stored=attribute` here. A new field
goes last in `added`. Any other change needs a new version, and a step in `_migrations.py`.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import numpy as np

from ..compiler._function import Function

FILE_VERSION = CHECKPOINT_VERSION = 3


class Record(NamedTuple):
    """A record maps the stored names of a class's fields, in order, to its attributes."""

    attributes: dict[str, str]
    # Older files lack these. They then load as None, and no digest has them while they are.
    added: tuple[str, ...] = ()


def _record(fields: str, added: str = "") -> Record:
    pairs = [x.split("=") for x in f"{fields} {added}".split()]
    names = tuple(x[0] for x in pairs)
    return Record({x[0]: x[-1] for x in pairs}, names[len(fields.split()) :])


_OPTIMUM = "transfer times inputs holding path certificate status _plan _substeps"
_REGULATOR = (
    "protocol state_weight input_weight final_weight dt gains holding_gain _samples"
)
_RUN = "final_position final_velocity ok outputs=_outputs protocol"

SAVED = {
    "Transfer": _record(
        "system start target limits",
        "start_velocity target_velocity start_input target_input",
    ),
    "Limits": _record(
        "max_input min_input max_position min_position max_velocity max_acceleration "
        "max_jerk max_input_rate",
        "min_velocity min_acceleration min_jerk _path",
    ),
    "Linearization": _record("M D K"),
    "Ensemble": _record(
        "position_error velocity_error params input_noise noise_hold measurement_noise "
        "size key bath",
        "velocity_measurement_noise params_noise thermal_energy sampling=_sampling",
    ),
    "Gaussian": _record("std clip"),
    "Uniform": _record("half_width"),
    "WhiteNoise": _record("density=_density", "_unit"),
    "ColoredNoise": _record("std correlation_time"),
    "MeasuredNoise": _record("frequencies density=_density", "_unit"),
    "Shortcut": _record(
        "transfer duration _shape detour branch status",
        "_spare=_allocation _swells=_input_coefficients",
    ),
    "Spare": _record("holding limits units force length"),
    "Polynomial": _record("coefficients"),
    "TabulatedShape": _record("table"),
    "BangOffBang": _record("transfer duration ramp_time branch status"),
    "UnderactuatedShortcut": _record("transfer duration _polynomial path status"),
    "PolynomialInput": _record("holding terms"),
    "Staged": _record("move=_move staging=_staging duration status"),
    "Staging": _record("wait slip lead tail start_input target_input"),
    "Ramp": _record("ends length is_sharp"),
    "InputTable": _record("transfer times inputs interpolation holding path"),
    "Path": _record("times position velocity acceleration"),
    "Spline": _record("times position velocity acceleration"),
    "TimeOptimal": _record(_OPTIMUM),
    "Optimal": _record(f"{_OPTIMUM} cost"),
    "Plan": _record("times shares=controls states costates begins_arc"),
    "Certificate": _record(
        "miss limit_violation times costates switching_functions hamiltonian converged "
        "bang_bang state_limit_active obeys_pontryagin",
        "_has_cost _has_kinks _is_degenerate _has_schedule",
    ),
    "PID": _record(
        "protocol kp ki kd dt feedforward anti_windup num_samples", "measure"
    ),
    "LQR": _record(_REGULATOR),
    "LQG": _record(
        f"{_REGULATOR} measure measurement_std input_std initial_std integral filter_gains "
        "kalman_gains=_kalman_gains"
    ),
    "Concatenation": _record("protocols transfer start_times duration"),
    "Samples": _record("a b lengths state_unit input_unit", "direct"),
    "SingleShot": _record("protocol t_measure c"),
    "SmoothShot": _record(
        "protocol t_measure t_end gain tapered measurement_noise position_error"
    ),
    "Trajectory": _record(
        f"times position velocity input {_RUN}",
        "noise_hold impact_times delivered=_delivered",
    ),
    "SweepResult": _record(f"{_RUN} ensemble", "noise_hold verified=_verified times"),
    "SweepSummary": _record(
        "size num_failed outputs=_outputs",
        "noise_hold _is_excitable verified=_verified times labels=_labels "
        "plain_labels=_are_plain",
    ),
    "Statistics": _record(
        "count mean squared_deviations worst worst_member histogram bins",
        "replicates=_replicates",
    ),
    "Moments": _record("size mean squared_deviations"),
    "Probability": _record("value interval runs"),
    "Importance": _record(
        "first_order total first_order_error total_error runs "
        "labels=_labels figures=_figures plain_labels=_are_plain"
    ),
    "TuneResult": _record("protocol loss loss_history validation baseline status"),
    "Sensitivity": _record(
        "initial_state params gains directions energy_gradient ok", "protocol"
    ),
}

# These occur only in a checkpoint: the first in its blocks, and the others in its digest.
CHECKPOINTED = {
    "Ends": _record("final_position final_velocity ok outputs"),
    "System": _record(
        "lagrangian rayleigh params actuation num_inputs coordinate_labels input_labels "
        "drawing",
        "gaps=_stop_data drive=_drive",
    ),
    "Tree": _record("parents at_zero per_mass per_payload massless gravity"),
    "Sketch": _record("tree bodies points"),
    "Settling": _record("protocol duration samples"),
    "Holds": _record("length count", "stride"),
    "Thermal": _record("energy holding widths"),
}

_RECORDS = SAVED | CHECKPOINTED
STORED_NAMES: dict[type, str] = {}
_Class = TypeVar("_Class", bound=type)


def stored_as(name: str) -> Callable[[_Class], _Class]:
    """Tie a class to the record of this name."""

    def register(cls: _Class) -> _Class:
        STORED_NAMES[cls] = name
        return cls

    return register


def declared_fields(cls: type) -> tuple[str, ...]:
    """List the fields of a dataclass or a named tuple. Other classes have none."""
    if dataclasses.is_dataclass(cls):
        return tuple(field.name for field in dataclasses.fields(cls))
    return getattr(cls, "_fields", ())


def record_of(cls: type) -> Record:
    """Find a class's record. A user's class has its base's, and then its own fields."""
    base = next((x for x in cls.__mro__ if x in STORED_NAMES), object)
    record = _RECORDS[STORED_NAMES[base]] if base in STORED_NAMES else Record({})
    own = {x: x for x in declared_fields(cls) if x not in declared_fields(base)}
    return record._replace(attributes=record.attributes | own)


def stored_fields(x: Any) -> dict[str, Any]:
    attributes = record_of(type(x)).attributes
    return {name: getattr(x, attribute) for name, attribute in attributes.items()}


def digest_of(tree: Any, with_dataclasses: bool = True) -> str:
    """Hash all the data in `tree`. Functions leave no mark, as only their results are stable."""
    digest = hashlib.sha256()

    def add(x: Any) -> None:
        if isinstance(x, Function):
            digest.update(b"PlainFunction")
        elif eqx.is_array(x):
            digest.update(f"{x.dtype}{x.shape}".encode())
            digest.update(np.ascontiguousarray(x).data)
        elif isinstance(x, str | int | float | None):
            digest.update(repr(x).encode())
        elif isinstance(x, eqx.Module):
            digest.update(STORED_NAMES.get(type(x), type(x).__name__).encode())
            add_fields(x)
        elif isinstance(x, dict | list | tuple):
            for item in sorted(x.items()) if isinstance(x, dict) else x:
                add(item)
        elif dataclasses.is_dataclass(x) and with_dataclasses:
            add_fields(x)

    def add_fields(x: Any) -> None:
        added = record_of(type(x)).added
        for name, value in stored_fields(x).items():
            add(value if name not in added else () if value is None else (name, value))

    add(tree)
    return digest.hexdigest()
