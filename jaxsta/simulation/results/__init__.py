"""This package defines the outputs of a run, and the results that hold them."""

from ._errors import (
    ends_of,
    errors_at,
    final_errors,
    in_the_trap,
    signed_energy_error,
    state_of,
)
from ._result import Ends, SweepResult
from ._statistics import (
    KINDS,
    MOST_BINS,
    Part,
    Statistics,
    SweepSummary,
    bin_of,
    merge,
    merged,
    summarise,
    with_every_bin,
    with_hold,
)
from ._trajectory import Trajectory
