"""Compare the default device's results with the CPU's. `pytest -m gpu` runs the same checks."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsta as sta
from benchmarks.cases.workloads import REACH, SPREAD, bouncing, saturating, seventh
from jaxsta.design._objectives import as_objective
from jaxsta.design.feedback._parameters import fixed_masks, free_fields, space_of
from jaxsta.design.feedback._tune import loss_and_gradient
from jaxsta.simulation.ensembles import bind_ensemble
from jaxsta.simulation.integration import as_tolerance

PRECISIONS = "float64", "float32"
_MEMBERS = 4000
# Each device may choose other steps, and so is right only to the default `tol`.
_ALLOWED = {"float64": 2e-6, "float32": 2e-3}


def _sweep(protocol: sta.AbstractProtocol, options: dict | None = None, **errors):
    ensemble = sta.Ensemble(size=_MEMBERS, **errors)
    return sta.sweep(protocol, ensemble, progress=False, **options or {})


def _ends(result: sta.SweepResult) -> np.ndarray:
    """A member that failed is NaN, which agrees with nothing."""
    states = np.hstack([result.final_position, result.final_velocity])
    return np.where(np.asarray(result.ok)[:, None], states, np.nan)


def _swing() -> sta.Shortcut:
    return sta.shortcut(sta.Transfer(sta.systems.pendulum(), 0, 1), 1.0)


def _in_a_well() -> sta.Shortcut:
    well = sta.System(
        lambda q, v, p: v @ v / 2 - p["k"] * q @ q / 2 - q[0] ** 4 / 20,
        lambda q, v, p: v @ v / 10,
        params={"k": 1.0},
    )
    return sta.shortcut(sta.Transfer(well, 0, 1), 6.0)


def _paper(**options) -> sta.SweepResult:
    return _sweep(
        seventh(),
        options,
        position_error=np.linspace(-REACH, REACH, _MEMBERS),
        velocity_error=sta.Gaussian(1e-3),
        params={"m": sta.Uniform(0.01)},
    )


def _held_noises() -> np.ndarray:
    return _ends(
        _sweep(
            sta.PID(seventh(), 2.1e4, 1.5e4, 70, dt=0.01),
            input_noise=sta.Gaussian(SPREAD, clip=3 * SPREAD),
            noise_hold=0.01,
            measurement_noise=sta.Uniform(REACH / 2),
            velocity_measurement_noise=sta.Gaussian(1e-3),
        )
    )


def _spectra() -> np.ndarray:
    noises = {"input_noise": sta.WhiteNoise(1e-4)}
    noises["params_noise"] = {"k": sta.ColoredNoise(0.02, 0.5)}
    return _ends(_sweep(_in_a_well(), **noises))


def _measured_noise() -> np.ndarray:
    noise = sta.MeasuredNoise([0.05, 0.2, 1.0], [1e-4, 1e-3, 1e-5])
    return _ends(_sweep(_in_a_well(), input_noise=noise))


def _stops() -> np.ndarray:
    speeds = np.concatenate([np.linspace(-2, -0.6, _MEMBERS - 1), [0.1]])
    return _ends(_sweep(bouncing(1).protocol, velocity_error=speeds))


def _limits() -> np.ndarray:
    return _ends(sta.sweep(*saturating("fading", _MEMBERS), progress=False))


def _kinks() -> np.ndarray:
    spring = sta.System(lambda q, v, p: (v @ v - q @ q - jnp.maximum(q[0], 0) ** 2) / 2)
    rest = sta.InputTable(sta.Transfer(spring, 0, 0), [0, 4], [0])
    return _ends(_sweep(rest, velocity_error=np.linspace(0.5, 1, _MEMBERS)))


def _switches() -> np.ndarray:
    shot = sta.SingleShot(_swing(), 0.3, [1, 0.5, 0.05, 0.2, 0.05])
    return _ends(_sweep(shot, position_error=sta.Uniform(0.02)))


def _observed() -> np.ndarray:
    """A peak and an integral are held to ten times `tol`."""
    observe = {"peak": sta.Peak(lambda q, v, u, p: v)}
    observe["work"] = sta.Integral(lambda q, v, u, p: u * v)
    errors = {"position_error": sta.Gaussian(0.05), "sampling": "sobol"}
    result = _sweep(_in_a_well(), {"observe": observe, "times": 3}, **errors)
    observed = np.hstack(list(result.observed.values())) / 10
    return np.hstack([_ends(result), result.position[:, 1], observed])


def _summary() -> np.ndarray:
    """A quantile's bins are 1 % wide, so it is held to the same device's members instead."""
    found, each = _paper(summary_only=True), np.asarray(_paper().state_error)
    errors = found.state_error
    is_near = abs(errors.quantile(0.9) / np.quantile(each, 0.9) - 1) < 0.01
    worst = each[errors.worst_member] if is_near and not found.num_failed else np.nan
    return np.array([errors.mean, errors.standard_error, errors.worst, worst])


def _resumed() -> np.ndarray:
    errors = sta.Ensemble(sta.Gaussian(0.01), size=3 * _MEMBERS)
    with tempfile.TemporaryDirectory() as folder:
        run = functools.partial(sta.sweep, _swing(), errors, progress=False)
        with jax.default_device(jax.devices("cpu")[0]):
            run(checkpoint=folder)
        kept = _ends(run(checkpoint=folder))
        max(Path(folder).glob("block-*")).write_bytes(b"cut short")
        return np.hstack([kept, _ends(run(checkpoint=folder)), _ends(sta.load(folder))])


def _gradient() -> np.ndarray:
    """Run the program of each step of `tune`, and give the logarithm of the loss and its slope."""
    pid = sta.PID(_swing(), 20, 1, 5, dt=0.05)
    errors = sta.Ensemble(sta.Uniform(0.1), size=64)
    members, holds = bind_ensemble(pid, errors)
    members, space = members.take(range(64)), space_of(pid, fixed_masks(pid, ()))[0]
    loss, gradient = loss_and_gradient(
        jnp.outer(jnp.array([0, 0.3]), jnp.ones_like(space.value)),
        *(pid, space, members, holds, as_tolerance(None, pid, members)),
        as_objective("squared_scaled_error", pid, members),
        fields=free_fields(pid),
        steps=40,
        devices=(),
    )
    return np.column_stack([np.log(loss), gradient / loss[:, None]])


CHECKS: dict[str, Callable[[], np.ndarray]] = {
    "errors in the start and the parameters": lambda: _ends(_paper()),
    "a sample verified": lambda: _ends(_paper(verify=0.02)),
    "observables and paths of Sobol members": _observed,
    "a summary": _summary,
    "a resumed checkpoint": _resumed,
    "held noise on the input and the sensors": _held_noises,
    "white and coloured noise": _spectra,
    "noise with a measured spectrum": _measured_noise,
    "a thermal start and a bath": lambda: _ends(
        _sweep(_in_a_well(), thermal_energy=0.01, bath=True)
    ),
    "stops": _stops,
    "an input's limit": _limits,
    "a kink in a force": _kinks,
    "switches": _switches,
    "the gradient of tune": _gradient,
}


class Verdict(NamedTuple):
    apart: float
    allowed: float

    @property
    def agrees(self) -> bool:
        return self.apart <= self.allowed


def compare(name: str, precision: str) -> Verdict:
    with jax.enable_x64(precision == "float64"):
        found = CHECKS[name]()
        with jax.default_device(jax.devices("cpu")[0]):
            expected = CHECKS[name]()
    return Verdict(float(np.max(np.abs(found - expected))), _ALLOWED[precision])
