"""This module provides shortcuts that are optimised: for duration, for robustness, or to be
insensitive.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jaxtyping import Array

from ..._arguments import (
    as_count,
    as_positive,
    as_scalar,
    as_steps,
    check_sign,
    has_tracer,
    require_float64,
)
from ..._progress import shows_progress
from ..._status import DesignError, Status
from ...compiler._backend import is_traced
from ...compiler._cache import compiled
from ...mechanics._scales import Scales
from ...mechanics._transfer import Transfer
from ...protocols._inverse import Shortcut
from ...protocols._underactuated import UnderactuatedShortcut
from ...simulation._quick import steps_for_poles
from ...simulation.ensembles import Ensemble
from .._ends import check_ends
from .._insensitivity import as_parameters, count_numbers, may_be_sensitive
from .._staging import staged
from .._starts import BATCH, as_starts
from ._audit import NO_SHORTEST_DURATION
from ._effort import least_effort, normalised_effort
from ._ensemble_loss import EnsembleLoss
from ._polynomials import Coefficients, as_shortcut
from ._shape_search import best_shapes, fastest_shapes, rough_scales
from ._underactuated import (
    InputSearch,
    designs_inputs,
    search_must_ramp,
)

# Beyond this the tables of the basis lose their digits.
_MAX_DEGREE = 61
# An insensitivity is worked out with this many times the steps that an objective needs.
_FINER = 8
# Beyond two terms for each number that a `shortcut` is insensitive to, for least effort.
_SPARE_TERMS = 2


@jax.custom_jvp
def _not_differentiable(arguments: Any) -> Any:
    return arguments


@_not_differentiable.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        "An optimised shape has no derivative. Differentiate "
        "sta.shortcut(transfer, shape=design.shape), which holds the shape fixed."
    )


@compiled("terms", favour="compile")
def _quintic(transfer: Transfer, duration: Array, *, terms: int) -> Shortcut:
    return as_shortcut(transfer, Coefficients.none(transfer, terms), duration)


def _as_degree(degree: Any, least: int) -> int:
    degree = as_count("degree", degree, least)
    if degree > _MAX_DEGREE:
        raise ValueError(f"`degree` must be at most {_MAX_DEGREE}, but got {degree}.")
    return degree


class _ShapeSearch:
    """This is one request for the coordinates' polynomials, which says why it fails."""

    def __init__(
        self,
        name: str,
        transfer: Transfer,
        degree: int,
        insensitive: tuple[str, ...],
        throw: bool,
        starts: int = BATCH,
    ):
        self.name = name
        self.transfer = _not_differentiable(transfer)
        self.degree = degree
        self.insensitive, self.throw, self.starts = insensitive, throw, starts
        if throw and not is_traced(transfer):
            check_ends(transfer)

    def _run(self, search: Callable, time: Array | Scales, aim: Any) -> Shortcut:
        """Search. `time` is the duration, or else the scales on which to look for it."""
        duration, steps = None if isinstance(time, Scales) else time, 0
        if self.insensitive:
            rough = 2 * time.time if isinstance(time, Scales) else time
            steps = _FINER * steps_for_poles(self.transfer, rough)
        options = {"terms": self.degree - 5, "starts": self.starts, "steps": steps}
        result = search(
            self.transfer,
            *_not_differentiable((time, aim)),
            insensitive=self.insensitive,
            **options,
        )
        if not self.throw or has_tracer(result) or result.ok:
            return result
        if result.status == Status.NO_SHORTEST_DURATION:
            raise DesignError(NO_SHORTEST_DURATION)
        within = "at any duration"
        fix = "Raise `degree` or `starts`, or widen the limits."
        if duration is not None:
            within = f"in `duration` = {float(duration):g} s"
            within += " with a finite `objective`" * isinstance(aim, EnsembleLoss)
            fix = "sta.fastest_shortcut gives the shortest feasible duration."
        raise DesignError(
            f"`{self.name}` found no polynomial of `degree` {self.degree} that keeps inside the "
            f"limits {within}. {fix}"
            + f" {may_be_sensitive(self.insensitive)}"
            * bool(self.insensitive)
        )

    def gentlest(self, duration: Array) -> Shortcut:
        return self._run(best_shapes, duration, least_effort(self.transfer))

    def fastest(self, energy_weight: Any = 0.0) -> Shortcut:
        scales = rough_scales(self.transfer, insensitive=self.insensitive)
        return self._run(
            fastest_shapes, scales, normalised_effort(self.transfer, energy_weight)
        )

    def most_robust(
        self, duration: Array, loss_for: Callable[..., EnsembleLoss]
    ) -> Shortcut:
        plain = _quintic(self.transfer, duration, terms=self.degree - 5)
        return self._run(best_shapes, duration, loss_for(plain))


def insensitive_search(
    transfer: Transfer, insensitive: tuple[str, ...], throw: bool
) -> _ShapeSearch:
    """Make the search of `shortcut`, with an input for each coordinate."""
    require_float64("`insensitive_to`")
    degree = 5 + 2 * count_numbers(transfer.system.params, insensitive) + _SPARE_TERMS
    return _ShapeSearch("shortcut", transfer, degree, insensitive, throw)


def _request(
    name: str,
    transfer: Transfer,
    degree: Any,
    insensitive_to: Any,
    throw: bool,
    starts: Any,
) -> InputSearch | _ShapeSearch:
    require_float64(f"`{name}`")
    insensitive = as_parameters(insensitive_to, transfer.system)
    kind, least = (InputSearch, 2) if designs_inputs(transfer) else (_ShapeSearch, 5)
    return kind(
        name,
        transfer,
        _as_degree(degree, least),
        insensitive,
        throw,
        as_starts(starts),
    )


@shows_progress
@staged(search_must_ramp)
def fastest_shortcut(
    transfer: Transfer,
    *,
    degree: int,
    energy_weight: Any = 0.0,
    insensitive_to: str | Iterable[str] = (),
    starts: int = 8,
    throw: bool = True,
) -> Shortcut | UnderactuatedShortcut:
    """Find the polynomials of this degree that make the move soonest.

    There is one for each coordinate or, with fewer inputs than coordinates, a lag or a schedule,
    for each input.
    It honours all of `Limits`, and its input is continuous.

    Args:
        energy_weight: minimise the duration plus this times the integral of the summed
            squares of the inputs, each as a fraction of its larger bound.
        starts: how many starts to try. The problem has local optima.
        insensitive_to, throw: as for `shortcut`.

    Needs float64. Works under `jit` and `vmap`. It has first derivatives only with fewer
    inputs than coordinates.
    """
    weight = as_scalar("energy_weight", energy_weight)
    check_sign("energy_weight", weight, allow_zero=True)
    return _request(
        "fastest_shortcut", transfer, degree, insensitive_to, throw, starts
    ).fastest(weight)


@shows_progress
@staged(search_must_ramp)
def robust_shortcut(
    transfer: Transfer,
    ensemble: Ensemble,
    *,
    duration: Any,
    degree: int,
    objective: Any = "squared_scaled_error",
    insensitive_to: str | Iterable[str] = (),
    starts: int = 8,
    training_size: int = 32,
    steps: int | None = None,
    throw: bool = True,
) -> Shortcut | UnderactuatedShortcut:
    """Find the polynomials inside the limits that, at this duration, best resist the errors.

    `degree` and `insensitive_to` are as for `fastest_shortcut`, and the other arguments as
    for `tune`. Sweep the result to judge it.

    Needs float64. Works under `jit` and `vmap`; it has no derivative.
    """
    steps = as_steps(steps)
    transfer, duration = _not_differentiable(
        (transfer, as_positive("duration", duration))
    )
    request = _request(
        "robust_shortcut", transfer, degree, insensitive_to, throw, starts
    )
    if isinstance(request, _ShapeSearch) and request.degree == 5:
        raise ValueError("`degree` must be at least 6: a quintic has no freedom left.")
    loss_for = functools.partial(
        EnsembleLoss.of,
        ensemble=ensemble,
        objective=objective,
        training_size=training_size,
        given_steps=steps,
        steps=steps_for_poles(transfer, duration),
    )
    return request.most_robust(duration, loss_for)
