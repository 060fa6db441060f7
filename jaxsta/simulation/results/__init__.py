"""This package defines the outputs of a run, and the results that hold them."""

from ._errors import (
    ends_of,
    errors_at,
    final_errors,
    in_the_trap,
    signed_energy_error,
    state_of,
)
from ._outputs import (
    ERRORS,
    OBSERVED,
    PATHS,
    Reducer,
    blank_outputs,
    counted_in,
    if_defined,
    observed_outputs,
    reducer_of,
    warn_if_undefined,
    with_prefix,
)
from ._result import Ends, SweepResult
from ._statistics import Statistics
from ._summary import SweepSummary, completed, is_excitable, merge, summarise
from ._trajectory import Trajectory
