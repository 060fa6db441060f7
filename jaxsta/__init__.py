"""Fast, robust moves of mechanical systems, from a Lagrangian."""

from . import shapes, systems
from ._status import DesignError, Status
from .design._bang_off_bang import bang_off_bang
from .design._shortcut import shortcut
from .design._certificate import Certificate
from .design._time_optimal import TimeOptimal, time_optimal
from .mechanics._limits import Limits
from .mechanics._system import Linearization, System
from .mechanics._transfer import Transfer
from .protocols._base import AbstractFeedback, AbstractProtocol, Free
from .protocols._inverse import BangOffBang, Shortcut
from .protocols._pid import PID
from .protocols._single_shot import SingleShot
from .simulation._ensemble import Ensemble, grid
from .simulation._random import Gaussian, Uniform
from .simulation._simulate import Trajectory, simulate
from .simulation._statistics import Statistics, SweepSummary
from .simulation._sweep import SweepResult, sweep
