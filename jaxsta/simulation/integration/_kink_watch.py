"""Notice a run that meets a kink inside a step, where a fixed step loses its order."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...compiler._scalars import Scalars
from ...mechanics._plant import AbstractPlant
from ...protocols._base import AbstractProtocol
from ._traits import IN_COMMAND, IN_DYNAMICS, command_code, dynamics_code

# A peak between stages can rise by this fraction of their range more.
_OVERSHOOT = 0.25


def is_near_a_limit(values: list[Array], low: Array, high: Array) -> Bool[Array, ""]:
    """Tell whether a limit lies in the range of an input's values, or just beyond it."""
    least, most = (functools.reduce(f, values) for f in (jnp.minimum, jnp.maximum))
    margin = _OVERSHOOT * (most - least)
    is_within = lambda limit: (least - margin < limit) & (limit < most + margin)
    return is_within(low) | is_within(high)


def near_a_limit(
    commands: list[Scalars], low: Scalars, high: Scalars
) -> Bool[Array, ""]:
    values = map(list, zip(*(u.parts for u in commands)))
    return functools.reduce(
        lax.bitwise_or, map(is_near_a_limit, values, low.parts, high.parts)
    )


def limit_indicators(command: Scalars, *limits: Scalars) -> list[Array]:
    return [u - x for side in limits for u, x in zip(command.parts, side.parts)]


@compiled()
def dynamics_indicators(
    plant: AbstractPlant, *t_state_and_input: Any, backend: Backend
) -> list[Array]:
    arguments = lax.stop_gradient((plant, *t_state_and_input))
    code = dynamics_code(*arguments, fast_trig=backend.fast_trig and backend.cpu)
    return code.indicators(*IN_DYNAMICS)[0].run()


@compiled()
def command_indicators(protocol: AbstractProtocol, *arguments: Any) -> list[Array]:
    code = command_code(*lax.stop_gradient((protocol, *arguments)))
    return code.indicators(*IN_COMMAND)[0].run()


class Watch(NamedTuple):
    """This holds the numbers that are 0 at a kink, and by how much each changed in the
    last step.
    """

    indicators: list[Array]
    changes: list[Array]
    # Positive once a kink may have been met. A real number, which a kernel can store.
    alarm: Array

    @property
    def kinked(self) -> Bool[Array, ""]:
        return self.alarm > 0

    def raised(self, when: Bool[Array, ""]) -> "Watch":
        return self._replace(alarm=jnp.where(when, 1.0, self.alarm))

    def after_step(self, before: list[Array], after: list[Array]) -> "Watch":
        """Note a step. An indicator within one step's change of 0 may have touched it, and come
        back unseen.
        """
        watch = Watch(
            after, [jnp.abs(b - a) for a, b in zip(before, after)], self.alarm
        )
        for a, b, change, earlier in zip(before, after, watch.changes, self.changes):
            watch = watch.raised(
                jnp.minimum(jnp.abs(a), jnp.abs(b)) < jnp.maximum(change, earlier)
            )
        return watch
