"""A file holds no code. This codec names the built-in functions, and probes the user's own."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .. import shapes
from ..compiler._function import Function
from ..formats import STORED_NAMES, Decoder, Encoder, declared_fields
from ..mechanics._limits import Limits
from ..mechanics._stops import stop_responses
from ..mechanics._system import System
from ..mechanics._transfer import Transfer, with_path_traced
from ..mechanics.model._params import register_dataclasses
from ..protocols._base import AbstractProtocol
from ..protocols._inverse import Shortcut, as_function
from ..simulation._sensitivity import Sensitivity
from . import _limits, _systems
from ._shapes import tabulate

_SHAPES = {"quintic": shapes.quintic, "seventh": shapes.seventh}
_SYSTEM_DATA = ("params", "num_inputs", "coordinate_labels", "input_labels")


def _shape_name(shape: Any) -> str | None:
    original = shape.original if isinstance(shape, Function) else None
    return next(
        (name for name, function in _SHAPES.items() if function is original), None
    )


def _classes_in(tree: Any) -> list[type]:
    """Return the dataclasses and named tuples in a system's `params`, which results hold too."""
    found = []
    jax.tree.leaves(tree, is_leaf=lambda x: bool(found.append(type(x))))
    return [cls for cls in found if declared_fields(cls)]


def _unless_optional(cls: type, field: str, convert: Callable, value: Any) -> Any:
    """Convert a field. A `Sensitivity` saves and loads with none of the user's code, if without its
    protocol.
    """
    try:
        return convert(value)
    except (TypeError, ValueError):
        if (cls, field) != (Sensitivity, "protocol"):
            raise
        return None


class FileEncoder(Encoder):
    _duration = np.ones(())

    def encode(self, x: Any) -> Any:
        if isinstance(x, Function):
            return {"type": "shape", "name": _shape_name(x)}
        if isinstance(x, System):
            name = _systems.built_in_name(x)
            data = {key: self.encode(getattr(x, key)) for key in _SYSTEM_DATA if name}
            data |= {"drive": self.encode(x._drive)} if name and x._drive else {}
            return {"type": "system", "name": name, "fields": data}
        if isinstance(x, AbstractProtocol):
            self._duration = np.asarray(np.nan_to_num(x.duration, nan=1.0))
        node = super().encode(x)
        return node | self._dynamics(x) if isinstance(x, Transfer) else node

    def field(self, owner: Any, name: str, value: Any) -> Any:
        if isinstance(owner, Limits) and isinstance(value, Function):
            return {"type": "path"}
        if isinstance(owner, Shortcut) and value is owner._shape:
            if type(value) not in STORED_NAMES and not _shape_name(value):
                value = tabulate(value, owner.duration.shape)
        return _unless_optional(type(owner), name, self.encode, value)

    def _dynamics(self, transfer: Transfer) -> dict:
        """Return what `load` checks a system and a `path` by. A batch also keeps its parameters."""
        batch, probes, stops, machine = transfer.start.shape[:-1], [], [], []
        for index in _systems.probed_elements(batch):
            one = _systems.element(transfer, index)
            duration = (
                self._duration[index]
                if self._duration.shape == batch
                else self._duration.flat[0]
            )
            states = _systems.probe_states(one, float(duration))
            responses = [_systems.responses(one.system, *states)]
            if one.limits._path is not None:
                responses.append(_limits.path_responses(one, *states[:2], states[3]))
            probes.append([*states, *map(np.asarray, responses)])
            if one.system._has("gaps"):
                stops.append(np.asarray(stop_responses(one.system, states[0])))
            if _systems.is_machine(one.system):
                duration = np.asarray(duration, states[3].dtype)
                found = _systems.machine_responses(one.system, duration, states[3][0])
                machine.append([duration, np.asarray(found)])
        node = {
            k: self.encode(x) for k, x in (("stops", stops), ("machine", machine)) if x
        }
        if not batch:
            return node | {"probe": self.encode(probes[0])}
        closure = map(
            np.asarray,
            jax.tree.leaves((transfer.system._functions, transfer.limits._path)),
        )
        if any(np.any(x != x[(0,) * len(batch)]) for x in closure):
            raise ValueError(
                "`obj` is a batch over a value that its system's functions or its `path` "
                "close over, and a file cannot hold those. Put that value in the system's `params`."
            )
        params = jax.tree.leaves(_systems.own_numbers(transfer.system))
        return node | {"probes": self.encode(probes), "params": self.encode(params)}


class FileDecoder(Decoder):
    def __init__(
        self,
        arrays: dict,
        system: System | None,
        limits: Limits | None,
        classes: Iterable[type],
    ):
        own = [] if system is None else _classes_in(system.params)
        super().__init__(arrays, (*own, *classes))
        self.system, self.limits = system, limits

    def decode(self, node: Any) -> Any:
        match isinstance(node, dict) and node["type"]:
            case "shape":
                return as_function(_SHAPES[node["name"]])
            case "path":
                return _limits.path_of(self.limits)
            case "system":
                return self._system(node)
        return super().decode(node)

    def field(self, owner: type, name: str, node: Any) -> Any:
        return _unless_optional(owner, name, self.decode, node)

    def object(self, node: dict) -> Any:
        result = super().object(node)
        if isinstance(result, Transfer):
            self._check_functions(result, node)
        elif not isinstance(result, eqx.Module):
            register_dataclasses(result)
        return result

    def _system(self, node: dict) -> System:
        if self.system is not None:
            return self.system
        if node["name"] is None:
            raise ValueError(
                "This file was saved with your own system, whose functions it cannot "
                "hold. Pass that system: sta.load(path, system=...)."
            )
        functions: dict = _systems.functions_of(_systems.built_ins()[node["name"]])
        fields = {key: self.decode(node["fields"][key]) for key in _SYSTEM_DATA}
        return System(**functions, **fields)._with(
            _drive=self.decode(node["fields"].get("drive"))
        )

    def _check_functions(self, transfer: Transfer, node: dict) -> None:
        batch, system = transfer.start.shape[:-1], transfer.system
        if batch:
            system = _systems.for_batch(system, self.decode(node["params"]), batch)
            object.__setattr__(transfer, "system", system)
        if self.limits is not None:
            _limits.check_bounds(self.limits, transfer.limits, batch)
        probes = self.decode(node["probes"]) if batch else [self.decode(node["probe"])]
        others = (
            self.decode(node.get(x)) or [None] * len(probes)
            for x in ("stops", "machine")
        )
        for index, probe, gaps, machine in zip(
            _systems.probed_elements(batch), probes, *others
        ):
            states = [*map(self.on_device, probe[:4])]
            one = _systems.element(system, index)
            _systems.check_dynamics(one, states, probe[4])
            _systems.check_machine(one, states, machine)
            _systems.check_gaps(one, states[0], gaps)
            if transfer.limits._path is not None:
                limits = with_path_traced(
                    transfer.limits, one, transfer.num_coordinates
                )
                object.__setattr__(transfer, "limits", limits)
                move = _systems.element(transfer, index)
                _limits.check_path(move, states[0], states[1], states[3], probe[5])
