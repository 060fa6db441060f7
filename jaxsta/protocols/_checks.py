"""Refuse a protocol that cannot be run as it was meant."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments import check_type, has_tracer
from .._status import DesignError
from ..mechanics._equations import Input, Time, Vector
from ..mechanics._transfer import Transfer
from ._base import AbstractFeedback, AbstractProtocol, failure_name


class _Watched(AbstractFeedback):
    """This stands in for a wrapped feedback, and notes whether its state is kept up and used."""

    protocol: Any
    calls: list = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.protocol, name)

    def sample_times(self) -> Array:
        return self.protocol.sample_times()

    def initial_state(self) -> PyTree:
        self.calls.append("initial_state")
        return self.protocol.initial_state()

    def update(self, state: PyTree, t: Time, q: Vector, v: Vector) -> PyTree:
        self.calls.append("update")
        return self.protocol.update(state, t, q, v)

    def command(self, state: PyTree, t: Time, segment: Time) -> Input:
        return self.protocol.command(state, t, segment)


def _switches_off(outer: AbstractFeedback) -> bool:
    """Tell whether the wrapped protocol takes samples that the outer one does not pass on."""
    inner = outer.protocol
    if type(inner).update is AbstractProtocol.update or not np.size(
        inner.sample_times()
    ):
        return False
    calls = []
    watched = eqx.tree_at(lambda x: x.protocol, outer, _Watched(inner, calls))  # pyright: ignore

    def step(t: Time, q: Vector) -> None:
        state = watched.update(watched.initial_state(), t, q, q)
        before = len(calls)
        watched.command(state, t, t)
        calls.append("reset" if "initial_state" in calls[before:] else "")

    jax.eval_shape(step, jnp.zeros(()), outer.transfer.start)
    return (
        "update" not in calls or "reset" in calls or not np.size(outer.sample_times())
    )


def check_protocol(protocol: Any, name: str = "protocol") -> None:
    fix = "Design one first, for example with sta.shortcut(transfer)."
    check_type(name, protocol, AbstractProtocol, fix)
    for path, leaf in jax.tree.leaves_with_path(protocol):
        if not (eqx.is_array(leaf) or isinstance(leaf, int | float)):
            raise TypeError(
                f"`{name}{jax.tree_util.keystr(path)}` must hold numbers, but is "
                f"{leaf!r:.60}. Declare that field with `= eqx.field(static=True)`."
            )
    if np.ndim(protocol.duration):
        raise ValueError(f"`{name}` is a batch of protocols. Use it under jax.vmap.")
    if not has_tracer(protocol.duration) and not np.isfinite(protocol.duration):
        raise DesignError(
            f"`{name}` is a failed design ({failure_name(protocol)}). Design it with "
            "throw=True to see why."
        )
    while isinstance(protocol, AbstractFeedback):
        if isinstance(inner := protocol.protocol, AbstractProtocol) and _switches_off(
            protocol
        ):
            raise ValueError(
                f"`{name}` has a {type(protocol).__name__} around a {type(inner).__name__}, whose "
                "feedback would be lost, as `input` and `nominal` measure nothing. Wrap the "
                "open-loop protocol, or pass `sample_times`, `initial_state`, `update` and "
                "`command` on."
            )
        protocol = inner


def check_open_loop(protocol: Any, user: str) -> None:
    check_protocol(protocol)
    if isinstance(protocol, AbstractFeedback):
        raise TypeError(
            f"{user} needs an open-loop `protocol`, but got {type(protocol).__name__}, "
            "whose feedback would be lost. Pass its `.protocol`."
        )


def check_input_per_coordinate(transfer: Transfer, user: str, fix: str = "Use") -> None:
    if transfer.num_inputs != transfer.num_coordinates:
        raise ValueError(
            f"{user} pairs each input with a coordinate, but `protocol` has "
            f"{transfer.num_inputs} inputs for {transfer.num_coordinates}. {fix} "
            "sta.LQR or sta.SmoothShot, or subclass sta.AbstractFeedback."
        )
