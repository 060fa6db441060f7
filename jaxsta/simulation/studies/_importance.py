"""Share out the variance of a result among the errors that cause it, by Sobol's indices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ..._progress import counting, shows_progress
from ..._report import AbstractReport, Rows
from ...formats import stored_as
from ...mechanics._transfer import Transfer, channel_label, has_plain_labels
from ...mechanics.model._params import dotted_name, parameter_name
from ...protocols._base import AbstractProtocol
from ..ensembles import NORMALS_OF, NUMBER_OF, ON_PARAMETER, Ensemble, static_shapes
from ._response import Response

# Each replicate begins with so many points, and doubles them until the standard errors are small.
_REPLICATES, _FIRST_POINTS, _ENOUGH = 8, 2**8, 0.005
# It stops anyway beyond so many runs, and holds no more than so many at once.
_MOST_RUNS, _BATCH = 2**22, 2**16
_STARTS = {
    "position_error": "initial error in {}",
    "velocity_error": "initial rate of {}",
}


@stored_as("Importance")
class Importance(AbstractReport):
    """This is the result of `importance`.

    Each of the four dicts has `position_error`, `velocity_error` and `params`, with an index for
    each of their numbers, and then one index for each noise and for a `thermal_start`.

    Attributes:
        first_order: the fraction of the variance that an error explains alone.
        total: the fraction that would go if that error were 0, with its interactions.
        first_order_error: the standard errors of the first.
        total_error: those of the second.
        runs: how many were spent.
    """

    first_order: dict[str, Any]
    total: dict[str, Any]
    first_order_error: dict[str, Any]
    total_error: dict[str, Any]
    runs: Int[np.ndarray, ""]
    # Of the errors that vary, from the most important on; and their four figures.
    _labels: tuple[str, ...] = eqx.field(static=True)
    _figures: Float[np.ndarray, "errors 4"]
    _are_plain: bool = eqx.field(static=True)

    def _rows(self) -> Rows:
        text = "alone {0:z.3f} ± {2:.3f}, in all {1:z.3f} ± {3:.3f}"
        rows = [(k, text.format(*x)) for k, x in zip(self._labels, self._figures)]
        return [*rows, ("runs", f"{self.runs:,}")]


class _Factor(NamedTuple):
    """This is one number of a start or of a parameter; or, with no `index`, a whole noise."""

    name: str
    index: int | None


def _responses(
    response: Response, factors: list[_Factor], points: np.ndarray, report: Callable
) -> Float[np.ndarray, "factors+2 points"]:
    """Run Saltelli's design: two samples, and the first with each factor from the second."""
    count, size = len(factors), len(points)
    swaps = np.vstack([np.zeros(count), np.ones(count), np.eye(count)]).astype(bool)
    columns: dict[str, list] = {}
    for i, (name, index) in enumerate(factors):
        if index is None:
            both = np.arange(2 * size, dtype=np.uint32).reshape(2, size)
        else:
            both = points[:, 2 * i : 2 * i + 2].T
        key = (NUMBER_OF if index is None else NORMALS_OF) + name
        columns.setdefault(key, []).append(both[swaps[:, i].astype(int)].ravel())
    rows = {
        k: x[0] if k.startswith(NUMBER_OF) else np.stack(x, 1)
        for k, x in columns.items()
    }
    values = response(len(swaps) * size, rows, report)
    if failed := np.sum(~np.isfinite(values)):
        raise ValueError(
            f"{failed:,} of {len(values):,} runs failed, or `of` is undefined for them, so its "
            "variance is unknown. Sweep the ensemble to see why, and narrow its errors."
        )
    return values.reshape(len(swaps), size)


def _indices(values: Float[np.ndarray, "factors+2 replicates points"]) -> np.ndarray:
    """Give Saltelli's first-order indices and Jansen's total ones, and their standard errors."""
    values = values - values[:2].mean()
    if not (size := np.abs(values[:2]).max()):
        raise ValueError(
            "`of` is the same for every member, so it has no variance to share out. Check that "
            "the ensemble's errors act on it."
        )
    first, second, *mixed = values / size
    changes = np.array(mixed) - first
    parts = np.array([second * changes, changes**2 / 2]).mean(axis=-1)
    variance = (first**2 + second**2).mean(axis=-1) / 2
    indices = parts.mean(axis=-1) / variance.mean()
    residuals = (parts - indices[..., None] * variance) / variance.mean()
    return np.vstack(
        [indices, residuals.std(axis=-1, ddof=1) / math.sqrt(_REPLICATES)]
    ).T


def _table(response: Response, factors: list[_Factor], bar: Any) -> np.ndarray:
    from scipy.special import ndtri
    from scipy.stats import qmc

    # The noises come last, and need no points.
    dimensions = 2 * max(sum(x.index is not None for x in factors), 1)
    seeds = response.generator.spawn(_REPLICATES)
    sequences = [qmc.Sobol(dimensions, bits=32, rng=x) for x in seeds]
    each, found = len(factors) + 2, []
    while True:
        count = sum(x.shape[-1] for x in found) or _FIRST_POINTS
        points = ndtri(np.vstack([x.random(count) for x in sequences]) + 2.0**-33)
        bar.total += each * len(points)
        parts = np.array_split(points, math.ceil(each * len(points) / _BATCH))
        values = np.hstack(
            [_responses(response, factors, x, bar.update) for x in parts]
        )
        found.append(values.reshape(each, _REPLICATES, count))
        table = _indices(np.concatenate(found, axis=-1))
        if table[:, 2:].max() <= _ENOUGH or 2 * response.runs > _MOST_RUNS:
            return table


def _key_of(name: str, transfer: Transfer) -> tuple[str, str | None]:
    """Return a noise's key in the result, and that of its parameter."""
    if not name.startswith(ON_PARAMETER):
        return "thermal_start" if name == "thermal" else name, None
    paths = (x for x, _ in jax.tree.leaves_with_path(transfer.system.params))
    own = next(x for x in paths if ON_PARAMETER + parameter_name(x) == name)
    return "params_noise", dotted_name(own)


def _as_dict(transfer: Transfer, values: dict[_Factor, float]) -> dict[str, Any]:
    def entries(name: str, like: Any) -> Any:
        flat = [values.get(_Factor(name, i), 0.0) for i in range(np.size(like))]
        return np.reshape(flat, np.shape(like))[()]

    found = {name: entries(name, transfer.start) for name in _STARTS}
    one = lambda path, x: entries(parameter_name(path), x)
    found["params"] = jax.tree.map_with_path(one, transfer.system.params)
    for factor in (x for x in values if x.index is None):
        key, parameter = _key_of(factor.name, transfer)
        into = found if parameter is None else found.setdefault(key, {})
        into[parameter or key] = values[factor]
    return found


def _label(factor: _Factor, transfer: Transfer) -> str:
    name, index = factor
    if index is None:
        key, parameter = _key_of(name, transfer)
        return f"noise on {parameter}" if parameter else key.replace("_", " ")
    if name in _STARTS:
        label = channel_label(transfer, "position", index).partition(" [")[0]
        return _STARTS[name].format(label)
    leaves = jax.tree.leaves_with_path(transfer.system.params)
    path, x = next(x for x in leaves if parameter_name(x[0]) == name)
    place = list(map(int, np.unravel_index(index, x.shape)))
    return f"{dotted_name(path) or 'params'}{place or ''}"


@shows_progress
def importance(
    protocol: AbstractProtocol,
    ensemble: Ensemble,
    of: Any = "scaled_error",
    *,
    settle: Any = 0.0,
) -> Importance:
    """Find which of an ensemble's errors matter most to `of`, by Sobol's indices.

    It adds runs until each standard error is below 0.005, or some four million are spent. The
    arguments are as for `probability`. It does not work under a JAX transformation.
    """
    response, transfer = (
        Response("importance", protocol, ensemble, of, settle),
        protocol.transfer,
    )
    counts, is_static = response.counts, static_shapes(transfer).__contains__
    factors = [
        _Factor(x, i) for x in filter(is_static, counts) for i in range(counts[x])
    ]
    factors += [_Factor(x, None) for x in counts if not is_static(x)]
    if not factors:
        raise ValueError(
            "`ensemble` has no distribution and no noise. Give it some errors."
        )
    with counting(0, "run") as bar:
        table = _table(response, factors, bar)
    dicts = (_as_dict(transfer, dict(zip(factors, x))) for x in table.T)
    order = np.argsort(-table[:, 1], kind="stable")
    labels = tuple(_label(factors[i], transfer) for i in order)
    ranking = labels, table[order], has_plain_labels(transfer)
    return Importance(*dicts, np.asarray(response.runs), *ranking)  # pyright: ignore[reportCallIssue]
