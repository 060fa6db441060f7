"""Draw again what a sweep's members started with."""

from typing import Any

import jax
import jax.numpy as jnp

from ...compiler._cache import compiled
from ...compiler._scalars import join
from ...mechanics._transfer import Transfer
from ._binding import members_of
from ._ensemble import Ensemble
from ._members import Members

# So many are drawn at once, as a thermal start takes far more memory than its result.
_BATCH = 2**12


@compiled(small=True)
def _drawn(transfer: Transfer, members: Members) -> dict[str, Any]:
    def one(own: tuple) -> dict[str, Any]:
        member = members._replace(number=own[0], rows=own[1]).warmed(transfer)
        names, shape = ("position_error", "velocity_error"), transfer.start.shape
        errors = jnp.stack([join(member.source(x, shape)(0)) for x in names])
        errors += member.rows.get("thermal", 0)
        params = member.true_system(transfer.system).params
        return dict(zip(names, errors)) | {"params": params}

    return jax.lax.map(one, members[:2], batch_size=_BATCH)


def drawn_by(transfer: Transfer, ensemble: Ensemble) -> dict[str, Any]:
    members = members_of(transfer, ensemble)
    rows = {k: x for k, x in members.rows.items() if not k.endswith("noise")}
    return _drawn(transfer, members._replace(rows=rows).take(range(ensemble.size)))
