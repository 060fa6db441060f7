"""The paper's problem, and an oracle for it: SciPy on equations derived by hand."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import solve_ivp

import jaxsta as sta

START, TARGET = np.array([0.0, 1.0]), np.array([np.pi / 4, 4.0])
LIMIT, DURATION = np.array([600.0, 150.0]), 2.535
REACH = np.array([np.pi / 1800, 0.01])
CORNER = REACH * [1, -1]
_SEVENTH = [Polynomial([0, 0, 0, 26, -83, 114, -76, 20]).deriv(k) for k in range(3)]


def move(target=TARGET, **limits):
    limits = sta.Limits(**{"max_input": LIMIT, **limits})
    return sta.Transfer(sta.systems.r_theta(), START, target, limits)


def grid(points=101):
    return sta.Ensemble(position_error=sta.grid(-REACH, REACH, points))


def pid(protocol, **options):
    return sta.PID(protocol, kp=2.1e4, ki=1.5e4, kd=70, dt=0.01, **options)


def forces(q, v, a, m=20.0):
    (theta, r), (omega, speed) = q, v
    torque = m * r * (r * a[0] + 2 * speed * omega + 9.8 * np.cos(theta)) + 100 * omega
    return np.array(
        [torque, m * (a[1] - r * omega**2 + 9.8 * np.sin(theta)) + 50 * speed]
    )


def reference(t):
    q, v, a = (
        (TARGET - START) * p(t / DURATION) / DURATION**k for k, p in enumerate(_SEVENTH)
    )
    return START + q, v, a


def nominal(t):
    return forces(*reference(t))


def advance(state, start, end, input_at, m=20.0, **options):
    def rate(t, x):
        free = input_at(t) - forces(x[:2], x[2:], [0, 0], m)
        return np.r_[x[2:], free / [m * x[1] ** 2, m]]

    return solve_ivp(
        rate, (start, end), state, "DOP853", rtol=1e-12, atol=1e-12, **options
    ).y[:, -1]


def initial(position_error=0.0, velocity_error=(0, 0)):
    return np.r_[START + position_error, velocity_error]


def final_states(result):
    return np.concatenate([result.final_position, result.final_velocity], axis=-1)


def assert_valid(protocol):
    """Limits hold to 1e-6 of their size on 20,001 points, and the run ends on target."""
    transfer, t = protocol.transfer, np.linspace(0, protocol.duration, 20_001)
    (q, v, a), limits = protocol.reference(t), transfer.limits
    length = np.abs(transfer.target - transfer.start).max()
    for values, low, high in [
        (protocol.input(t), limits.min_input, limits.max_input),
        (np.abs(v), None, limits.max_velocity),
        (np.abs(a), None, limits.max_acceleration),
        (q, limits.min_position, limits.max_position),
    ]:
        for sign, limit in ((-1, low), (1, high)):
            if limit is not None:
                size = length if values is q else np.abs(limit)
                assert np.all(
                    sign * (np.asarray(values) - np.asarray(limit)) <= 1e-6 * size
                )
    nominal = sta.Ensemble(position_error=np.zeros((1, len(q[0]))))
    run, usual = sta.sweep(protocol, nominal, tol=1e-8), sta.sweep(protocol, nominal)
    assert run.ok[0]
    assert run.state_error[0] < 1e-6
    assert np.abs(final_states(usual) - final_states(run)).max() < 1e-6
