"""This package defines what may be observed along a run."""

from ._checks import (
    Observables,
    as_observable,
    as_observables,
    as_real,
    exercised,
    shapes_of,
)
from ._dense import DEGREE, DenseStep
from ._observables import AbstractObservable, Final, Integral, Peak
