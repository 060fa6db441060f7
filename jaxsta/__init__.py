"""jaxsta designs fast, robust moves of mechanical systems, from a Lagrangian."""

from . import plot, shapes, systems
from ._status import DesignError, Status
from .design._input_table import InputTable
from .design._objectives import CVaR
from .design._polar_trap import PolarTrap
from .design._sampled import sampled
from .design.feedback._lqg import LQG
from .design.feedback._lqr import LQR
from .design.feedback._smooth_shot import SmoothShot
from .design.feedback._tune import TuneResult, tune
from .design.optimal._optimal import optimal
from .design.optimal._protocols import Optimal, TimeOptimal
from .design.optimal._time_optimal import time_optimal
from .design.optimal.verification._certificate import Certificate
from .design.shortcuts._bang_off_bang import bang_off_bang
from .design.shortcuts._optimised import fastest_shortcut, robust_shortcut
from .design.shortcuts._shortcut import shortcut
from .mechanics._limits import Limits
from .mechanics._linearization import Linearization
from .mechanics._system import System
from .mechanics._transfer import Transfer
from .mechanics.model._drive import Drive
from .protocols._base import AbstractFeedback, AbstractProtocol, Free
from .protocols._concatenation import Concatenation, concatenate
from .protocols._inverse import BangOffBang, Shortcut
from .protocols._pid import PID
from .protocols._single_shot import SingleShot
from .protocols._staged import Staged
from .protocols._underactuated import UnderactuatedShortcut
from .simulation._sensitivity import Sensitivity, sensitivity
from .simulation._simulate import simulate
from .simulation._sweep import sweep
from .simulation.ensembles import (
    ColoredNoise,
    Ensemble,
    Gaussian,
    MeasuredNoise,
    Uniform,
    WhiteNoise,
    grid,
)
from .simulation.observables import AbstractObservable, DenseStep, Final, Integral, Peak
from .simulation.results import Statistics, SweepResult, SweepSummary, Trajectory
from .simulation.studies._importance import Importance, importance
from .simulation.studies._probability import Probability, probability
from .storage._export import export
from .storage._save import load, save
from .systems._robot import Robot, load_urdf

__version__ = "0.2.0"

__all__ = [
    "AbstractFeedback",
    "AbstractObservable",
    "AbstractProtocol",
    "BangOffBang",
    "CVaR",
    "Certificate",
    "ColoredNoise",
    "Concatenation",
    "DenseStep",
    "DesignError",
    "Drive",
    "Ensemble",
    "Final",
    "Free",
    "Gaussian",
    "Importance",
    "InputTable",
    "Integral",
    "LQG",
    "LQR",
    "Limits",
    "Linearization",
    "MeasuredNoise",
    "Optimal",
    "PID",
    "Peak",
    "PolarTrap",
    "Probability",
    "Robot",
    "Sensitivity",
    "Shortcut",
    "SingleShot",
    "SmoothShot",
    "Staged",
    "Statistics",
    "Status",
    "SweepResult",
    "SweepSummary",
    "System",
    "TimeOptimal",
    "Trajectory",
    "Transfer",
    "TuneResult",
    "UnderactuatedShortcut",
    "Uniform",
    "WhiteNoise",
    "bang_off_bang",
    "concatenate",
    "export",
    "fastest_shortcut",
    "grid",
    "importance",
    "load",
    "load_urdf",
    "optimal",
    "plot",
    "probability",
    "robust_shortcut",
    "sampled",
    "save",
    "sensitivity",
    "shapes",
    "shortcut",
    "simulate",
    "sweep",
    "systems",
    "time_optimal",
    "tune",
]
