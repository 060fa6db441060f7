"""Run the rules of contacts as scalar code, and only where some member needs them."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import lax
from jaxtyping import Array

from ....compiler._anywhere import anywhere
from ....compiler._backend import Backend
from ....compiler._program import in_kernels
from ....mechanics._equations import Time
from ....mechanics._sticking import CHANGES_OF_EACH


@dataclasses.dataclass(frozen=True)
class InKernels:
    # A usual step's length, which the motion takes to change much.
    pace: Time
    backend: Backend

    def _run(self, function: Callable, *args: Any) -> Any:
        return in_kernels(*args, function=function, backend=self.backend)

    def _decide(self, function: Callable, *args: Any) -> Any:
        return self._run(function, *lax.stop_gradient(args))

    def _until_unchanged(self, pivot: Callable, first: Any, count: int) -> Any:
        """Pivot on so many gaps or contacts, until no member's have `changed`."""
        if self.backend.spare_turns:
            # A run that needs more pivots fails, and is solved again.
            return lax.fori_loop(0, count + 1, lambda _, x: pivot(x), first)
        return lax.while_loop(
            lambda x: (x[0] < CHANGES_OF_EACH * count) & anywhere(x[1].changed > 0),
            lambda x: (x[0] + 1, pivot(x[1])),
            (0, first),
        )[1]

    def _if_anywhere(self, flag: Array, work: Callable[[], Any], otherwise: Any) -> Any:
        """Skip work that no member needs, and that changes nothing for those that do not."""
        if self.backend.spare_turns:
            return work()
        return lax.cond(anywhere(flag), work, lambda: otherwise)
