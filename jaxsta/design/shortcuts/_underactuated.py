"""With fewer inputs than coordinates, the optimal-control solver finds a shortcut's inputs."""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arguments import has_tracer, known_value, require_float64
from ..._status import DesignError, Status
from ...compiler._backend import Backend, is_traced
from ...compiler._cache import compiled
from ...mechanics._transfer import Transfer, end_states, holding_inputs, limited
from ...protocols._table import Path
from ...protocols._underactuated import PolynomialInput, UnderactuatedShortcut
from .._controllability import inputs_rank, prepare_controllability, unreachable_mode
from .._ends import check_ends
from .._insensitivity import count_numbers, may_be_sensitive
from .._staging import inputs_cannot_jump
from .._starts import BATCH
from ..optimal import find_kinks, polynomial_move
from ._audit import NO_SHORTEST_DURATION, rounded_up
from ._effort import Effort, least_effort, normalised_effort
from ._ensemble_loss import EnsembleLoss

# For `shortcut`, which takes no `starts`. The search stops once six agree.
_STARTS = 3 * BATCH
# Of the plain shortcut's loss, for its effort. It decides among equally robust moves.
_TIE_BREAK = 1e-6


def is_underactuated(transfer: Transfer) -> bool:
    """Tell whether inputs are too few. Those that push alike at an end count as one, if there are
    values to tell that by.
    """
    n = transfer.num_coordinates
    if transfer.num_inputs < n:
        return True
    if n == 1 or transfer.system.actuation is None or is_traced(transfer):
        return False
    return inputs_rank(transfer) < n


def cannot_invert(transfer: Transfer) -> bool:
    """Tell whether no input can be worked out from a prescribed motion, and join the ends'
    inputs.
    """
    system = transfer.system
    is_late = "epoch" in system._moment and inputs_cannot_jump(transfer)
    return is_underactuated(transfer) or system._names("actuation", "rate") or is_late


def designs_inputs(transfer: Transfer) -> bool:
    """Tell whether a search is over the inputs' polynomials. That over the coordinates' knows only
    ideal machines.
    """
    system = transfer.system
    is_real = (
        system._has("lag") or system._has("schedule") or system._names("actuation", "v")
    )
    return is_real or cannot_invert(transfer)


def shortcut_must_ramp(transfer: Transfer) -> bool:
    return inputs_cannot_jump(transfer) or cannot_invert(transfer)


def search_must_ramp(transfer: Transfer) -> bool:
    return inputs_cannot_jump(transfer) or designs_inputs(transfer)


def usual_degree(transfer: Transfer, insensitive: tuple[str, ...]) -> int:
    """Return 2n + 5, unless that leaves fewer free terms than there are end conditions.

    A lag adds one to each.
    """
    n = transfer.num_coordinates
    count = count_numbers(transfer.system.params, insensitive)
    degree = max(2 * n + 5, 1 + math.ceil(2 * n * (1 + count) / transfer.num_inputs))
    return degree + transfer.system._has("lag")


def _refuse_kinks(transfer: Transfer, roles: tuple[str, ...]) -> None:
    for role, _ in find_kinks(transfer, None):
        if role in roles:
            raise DesignError(
                "A shortcut whose inputs are polynomials needs forces that do not jump, "
                f"but `{role}` has a kink. Round it off, for example "
                "with jnp.hypot(v, small)."
            )


class InputSearch:
    """This is one request, which says why it fails. `name` is the designer's."""

    def __init__(
        self,
        name: str,
        transfer: Transfer,
        degree: int,
        insensitive: tuple[str, ...],
        throw: bool,
        starts: int = _STARTS,
    ):
        require_float64(f"`{name}` on this system")
        self.name, self.transfer, self.degree = name, transfer, degree
        self.insensitive, self.throw, self.starts = insensitive, throw, starts
        is_known = not is_traced(transfer)
        if throw and is_known:
            prepare_controllability(transfer)
            check_ends(transfer)
            _refuse_kinks(transfer, ("rayleigh",))  # It would stick as the input rises.
        self.unreachable = unreachable_mode(transfer, True) if is_known else None
        if throw and self.unreachable:
            raise DesignError(self.unreachable)

    def _solve(self, duration: Array | None, **options: Any) -> UnderactuatedShortcut:
        earlier = Status.NO_INPUT if self.unreachable else Status.OK
        options |= {"starts": self.starts, "insensitive": self.insensitive}
        return polynomial_move(
            self.transfer, duration, self.degree, earlier=earlier, **options
        )

    def _checked(
        self, result: UnderactuatedShortcut, duration: Array | None
    ) -> UnderactuatedShortcut:
        if self.throw and not has_tracer(result) and not result.ok:
            self._explain(Status(int(result.status)), duration)
        return result

    def _explain(self, status: Status, duration: Array | None) -> NoReturn:
        if status == Status.NO_SHORTEST_DURATION:
            raise DesignError(NO_SHORTEST_DURATION)
        if cause := unreachable_mode(self.transfer, False):
            raise DesignError(cause)
        what = f"`{self.name}` found no inputs of degree {self.degree} that reach the target"
        what += " inside the limits"
        _refuse_kinks(self.transfer, ("lagrangian", "actuation"))
        if duration is not None:
            what += f" in `duration` = {float(duration):.7g} s"
            shortest = self._solve(None).duration if limited(self.transfer) else 0
            if shortest > duration:
                raise DesignError(
                    f"{what}. The shortest feasible duration is {rounded_up(shortest, 5)} s."
                )
        fix = "sta.fastest_shortcut takes a higher `degree` and more `starts`"
        if self.insensitive:
            raise DesignError(
                f"{what}. {may_be_sensitive(self.insensitive)} Otherwise, {fix}."
            )
        raise DesignError(
            f"{what}. Widen the limits; {fix}, and sta.time_optimal takes any input. "
            "If the system is unstable on the way, only a short move can work without feedback."
        )

    def gentlest(self, duration: Array) -> UnderactuatedShortcut:
        return self._checked(
            self._solve(duration, cost=least_effort(self.transfer)), duration
        )

    def fastest(self, energy_weight: Any = 0.0) -> UnderactuatedShortcut:
        is_plain = known_value(energy_weight) == 0
        cost = None if is_plain else normalised_effort(self.transfer, energy_weight)
        return self._checked(self._solve(None, cost=cost), None)

    def most_robust(
        self, duration: Array, loss_for: Callable[..., EnsembleLoss]
    ) -> UnderactuatedShortcut:
        """Minimise the loss. The gentlest move gives the loss its scales, and is the
        first start.
        """
        draft = _draft(self.transfer, duration, degree=self.degree)
        effort = least_effort(self.transfer)
        # With a penalty that is switched off, so that all three solves share their code.
        loss = loss_for(draft)
        plain = self._solve(
            duration, cost=effort, penalty=_LossPenalty(jnp.zeros(()), loss)
        )
        if not has_tracer(plain) and not plain.ok:
            return self._checked(plain, duration)
        loss = eqx.tree_at(lambda x: x.tolerance, loss, loss_for(plain).tolerance)
        effort, penalty = _relative_to(plain, effort, loss)
        result = self._solve(duration, cost=effort, penalty=penalty, guess=plain)
        if has_tracer(result):
            return result
        others = []
        if self.starts > 1:
            others.append(self._solve(duration, cost=effort, penalty=penalty))
        found = [x for x in (result, *others, plain) if x.ok]
        losses = np.array([_loss_of(penalty, x._polynomial) for x in found])
        if np.isfinite(losses).any():
            return found[np.nanargmin(losses)]
        if self.throw:
            raise DesignError(
                "`robust_shortcut` found no move with a finite `objective`: runs diverge, or it "
                "is NaN, as the energy error is where the target's energy is 0."
            )
        return result


class _LossPenalty(eqx.Module):
    weight: Float[Array, ""]
    loss: EnsembleLoss

    def outputs(self, inputs: PolynomialInput, backend: Backend) -> Array:
        trial = eqx.tree_at(lambda x: x._polynomial, self.loss.plain, inputs)
        return self.loss.finals(trial, backend)


@compiled(favour="compile")
def _loss_of(
    penalty: _LossPenalty, inputs: PolynomialInput, *, backend: Backend
) -> Array:
    return penalty.loss(penalty.outputs(inputs, backend))


@compiled("degree", favour="compile")
def _draft(
    transfer: Transfer, duration: Array, *, degree: int
) -> UnderactuatedShortcut:
    """Return a protocol of the right shape, which goes straight from one end to the other."""
    (q, v) = end_states(transfer).swapaxes(0, 1)
    terms = jnp.zeros((degree - 1, transfer.num_inputs))
    path = Path(jnp.array([0, duration]), q, v, 0 * q[None])
    inputs = PolynomialInput(holding_inputs(transfer)[0], terms)
    return UnderactuatedShortcut(transfer, duration, inputs, path, jnp.int32(Status.OK))  # pyright: ignore[reportCallIssue]


@compiled(favour="compile")
def _relative_to(
    plain: UnderactuatedShortcut,
    effort: Effort,
    loss: EnsembleLoss,
    *,
    backend: Backend,
) -> tuple[Effort, _LossPenalty]:
    times = jnp.linspace(0, plain.duration, 65)
    rates = jax.vmap(effort, (0, 0, 0, None))(
        *plain.reference(times)[:2], plain.input(times), None
    )
    total = rates.mean() * plain.duration
    weights = effort.weights * _TIE_BREAK / jnp.where(total > 0, total, 1.0)
    penalty = _LossPenalty(jnp.ones(()), loss.relative_to(plain, backend))
    return eqx.tree_at(lambda x: x.weights, effort, weights), penalty
