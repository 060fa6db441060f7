"""One number of a run, as a function of the normal numbers that the run is drawn from."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._arguments import float_type
from ...compiler._backend import is_traced
from ...protocols._base import AbstractProtocol
from ...protocols._checks import check_protocol
from ...protocols._settling import settled
from ..dispatch import Engine, collected
from ..ensembles import Ensemble, bind_ensemble, normal_counts
from ..observables import AbstractObservable, as_observable
from ..results import ERRORS, OBSERVED, warn_if_undefined


def _only_rows(rows: dict[str, np.ndarray], caller: str) -> dict[str, np.ndarray]:
    for name in (k for k, x in rows.items() if np.any(x != x[:1])):
        raise ValueError(
            f"`{caller}` draws members of its own, so `{name}` must be a distribution such as "
            "sta.Uniform(half_width), and not an array of members."
        )
    return {name: x[:1] for name, x in rows.items()}


class Response:
    """This gives `of` for any rows of members, and counts the runs.

    Attributes:
        counts: how many normal numbers each kind of error takes.
        generator: for the caller's own draws, from the ensemble's key.
    """

    def __init__(
        self,
        caller: str,
        protocol: AbstractProtocol,
        ensemble: Ensemble,
        of: Any,
        settle: Any,
    ):
        check_protocol(protocol)
        if is_traced(protocol, ensemble, of, settle):
            raise ValueError(f"`{caller}` does not work under jit, vmap or grad.")
        self._name, observables = of, {}
        if isinstance(of, AbstractObservable | Callable):
            observables["of"] = as_observable(
                "of", of, protocol.transfer, is_scalar=True
            )
            self._name = OBSERVED + "of"
        elif not (isinstance(of, str) and of in ERRORS):
            raise ValueError(
                f"`of` must be one of {ERRORS}, or an observable, not {of!r:.80}."
            )
        run = settled(protocol, settle, None)
        members, holds = bind_ensemble(run, ensemble, None)
        self._rows = _only_rows(members.rows, caller)
        members = members._replace(rows=self._rows, sobol=None)
        self._engine = Engine(run, members, holds, observables=observables)
        self.counts = normal_counts(self._engine.members, run, holds)
        self.generator = np.random.default_rng(np.asarray(members.key).tolist())
        self.runs, self._has_warned = 0, False

    def __call__(
        self, size: int, rows: dict[str, np.ndarray], report: Callable
    ) -> Float[np.ndarray, " members"]:
        """Give NaN for a member that failed. What the `rows` leave open is drawn afresh."""
        cast = lambda x: (
            x.astype(float_type(), copy=False) if x.dtype.kind == "f" else x
        )
        rows = {name: cast(x) for name, x in rows.items()}
        for name, x in self._rows.items():
            rows[name] = np.broadcast_to(x, (size, *x.shape[1:]))
        key = self.generator.integers(2**32, size=2, dtype=np.uint32)
        ends = collected(self._engine.with_rows(rows, key), range(size), report, True)
        values = ends.outputs[self._name].ravel().astype(float)
        if ends.ok.any() and np.isnan(values[ends.ok]).all():
            raise ValueError(
                f"`of` = {self._name!r} is undefined for this move, as the energy error is where "
                'the target\'s energy is 0. Use "excitation", or "scaled_error".'
            )
        if not self._has_warned:
            self._has_warned = warn_if_undefined(ends.outputs)
        self.runs += size
        return np.where(ends.ok, values, math.nan)
