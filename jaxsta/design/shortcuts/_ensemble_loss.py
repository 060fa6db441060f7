"""This module tells what `robust_shortcut` minimises."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._arguments import as_count
from ...compiler._backend import Backend
from ...mechanics._limits import Limits
from ...protocols._base import AbstractProtocol
from ...simulation._quick import quick_ends, scored, steps_for_members
from ...simulation.ensembles import Ensemble, Holds, Members, bind_ensemble
from ...simulation.integration import Tolerance, as_tolerance
from ...simulation.observables import shapes_of
from .._objectives import Objective, as_objective, loss_of, split_members


def unclipped(protocol: Any) -> Any:
    """Drop the limits and stops. Saturation and impacts would break up an objective, at iterates
    outside the limits.
    """
    free = Limits(), protocol.transfer.system._without("gaps", "restitution")
    return eqx.tree_at(lambda x: (x.transfer.limits, x.transfer.system), protocol, free)


class EnsembleLoss(eqx.Module):
    """This is an objective of the final states of some members, for protocols like `plain`."""

    plain: AbstractProtocol
    members: Members
    holds: Holds
    tolerance: Tolerance
    objective: Objective
    unit: Float[Array, ""]
    steps: int = eqx.field(static=True)

    @staticmethod
    def of(
        plain: AbstractProtocol,
        ensemble: Ensemble,
        objective: Any,
        training_size: Any,
        given_steps: int | None,
        steps: int,
    ) -> "EnsembleLoss":
        members, holds = bind_ensemble(plain, ensemble, given_steps)
        most = as_count("training_size", training_size)
        split = split_members(members, ensemble.size, most, False)
        training = lax.stop_gradient(members.take(split.training))
        function = lax.stop_gradient(as_objective(objective, plain, training))
        tolerance = as_tolerance(None, plain, training)
        return EnsembleLoss(
            plain,
            training,
            holds,
            tolerance,
            function,
            jnp.ones(()),
            given_steps or max(steps, steps_for_members(plain, members)),
        )

    def finals(
        self, protocol: AbstractProtocol, backend: Backend
    ) -> Float[Array, "members ends"]:
        """Return a row for each member: its final state, and any observable of the objective."""
        problem = unclipped(protocol), self.members, self.holds, self.steps, backend
        final, observed = quick_ends(*problem, wanted=self.objective.wanted)
        return jnp.hstack([x.reshape(len(x), -1) for x in (final, *observed.values())])

    def __call__(self, finals: Array) -> Float[Array, ""]:
        transfer, observables = self.plain.transfer, self.objective.wanted.observables
        final, value = jnp.split(finals, [2 * transfer.num_coordinates], axis=1)
        observed = {
            name: value.reshape(-1, *shapes_of(x, transfer)[1])
            for name, x in observables.items()
        }
        final = final.reshape(len(final), 2, -1)
        result = scored(self.plain, self.members, self.tolerance, final, observed)
        return loss_of(self.objective, result) / self.unit

    def relative_to(
        self, protocol: AbstractProtocol, backend: Backend
    ) -> "EnsembleLoss":
        """Return the loss in the units in which this protocol's loss is 1."""
        size = jnp.abs(self(self.finals(protocol, backend)))
        return eqx.tree_at(
            lambda x: x.unit, self, self.unit * jnp.where(size > 0, size, 1.0)
        )
