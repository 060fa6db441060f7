"""This package defines the outputs of a run, and the results that hold them."""

from ._errors import (
    ends_of,
    errors_at,
    final_errors,
    in_the_trap,
    signed_energy_error,
    state_of,
)
from ._outputs import ERRORS, REDUCERS, Reducer, blank_outputs
from ._result import Ends, SweepResult
from ._statistics import Statistics
from ._summary import SweepSummary, completed, is_excitable, merge, summarise
from ._trajectory import Trajectory
