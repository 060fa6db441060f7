"""A sweep and a tuning, for running on several devices or in several processes."""

import sys

import jax
import numpy as np

import jaxsta as sta


def problem(size, key=0, mass=1.0):
    protocol = sta.shortcut(sta.Transfer(sta.systems.pendulum(m=mass), 0, 1), 1.0)
    ensemble = sta.Ensemble(
        sta.Gaussian(0.1),
        input_noise=sta.Uniform(1),
        noise_hold=0.01,
        size=size,
        key=key,
    )
    return protocol, ensemble


def work():
    protocol, ensemble = problem(9001)
    summary = sta.sweep(protocol, ensemble, summary_only=True).state_error
    errors = sta.Ensemble(np.linspace(-0.1, 0.1, 21))
    tuned = sta.tune(
        sta.PID(protocol, 20, 1, 5, dt=0.01), errors, iterations=5, starts=2
    )
    even = sta.Ensemble(sta.Gaussian(0.1), size=9001, sampling="sobol")
    options = {"observe": {"speed": sta.Peak(lambda q, v, u, p: v)}, "times": 3}
    each = sta.sweep(protocol, even, **options)
    total = sta.sweep(protocol, even, summary_only=True, **options)
    speed = total.observed["speed"]
    return {
        "each": [each.observed["speed"], each.drawn["position_error"]],
        "paths": each.position,
        "observed": [speed.mean, speed.standard_error, total.std_velocity[1]],
        "final": sta.sweep(protocol, ensemble).final_position,
        "summary": [summary.mean, summary.worst_member, summary.quantile(0.9)],
        "sampled": sta.sweep(protocol, ensemble, verify=0.1).final_position,
        "history": tuned.loss_history,
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    mode, path, *rest = sys.argv[1:]
    if mode == "checkpoint":
        sta.sweep(*problem(int(rest[0])), checkpoint=path)
        sys.exit()
    if mode == "processes":
        address = f"127.0.0.1:{rest[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(rest[1]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    else:
        jax.config.update("jax_num_cpu_devices", 4)
    np.savez(path, devices=jax.device_count(), **work())
