"""A sweep of an arm's payloads in MuJoCo's threaded `rollout`."""

import copy
import os
from collections.abc import Callable

import mujoco
import numpy as np
import pinocchio as pin
from mujoco import rollout

import jaxsta as sta
from benchmarks.peers.pinocchio_peer import Peer


def _model(peer: Peer, tool: str) -> mujoco.MjModel:
    """From Pinocchio's numbers, with no contacts or limits, and a last body for the payload."""
    model, spec = peer.reduced(), mujoco.MjSpec()
    data, body = model.createData(), spec.worldbody
    pin.forwardKinematics(model, data, pin.neutral(model))
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_RK4
    spec.option.disableflags = mujoco.mjtDisableBit.mjDSBL_CONSTRAINT
    for i in range(1, model.njoints):
        place, inertia = model.jointPlacements[i], model.inertias[i]
        turn = np.roll(pin.Quaternion(place.rotation).coeffs(), 1)
        body = body.add_body(pos=place.translation, quat=turn, explicitinertial=True)
        body.mass, body.ipos = inertia.mass, inertia.lever
        body.fullinertia = inertia.inertia[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
        axis = np.ravel(data.joints[i].S)[3:]
        body.add_joint(name=str(i), axis=axis, damping=peer.damping[i - 1])
        # The control is the torque's rate. Holding the torque would take far more steps.
        spec.add_actuator(
            target=str(i),
            trntype=mujoco.mjtTrn.mjTRN_JOINT,
            dyntype=mujoco.mjtDyn.mjDYN_INTEGRATOR,
        )
    frame = model.frames[model.getFrameId(tool, pin.FrameType.BODY)]
    body.add_body(
        pos=frame.placement.translation, ipos=[0, 0, 0], explicitinertial=True
    )
    return spec.compile()


def payload_sweep(
    peer: Peer,
    tool: str,
    protocol: sta.AbstractProtocol,
    payloads: np.ndarray,
    steps: int,
) -> Callable[[], np.ndarray]:
    """The function that gives each member's final (q, v). The models are made beforehand."""
    model, duration = _model(peer, tool), float(protocol.duration)
    model.opt.timestep = h = duration / steps
    models = [copy.copy(model) for _ in payloads]
    datas = [mujoco.MjData(model) for _ in range(os.cpu_count() or 1)]
    for each, payload in zip(models, payloads):
        each.body_mass[-1] = payload
        mujoco.mj_setConst(each, datas[0])
    # Lines that keep the input's mean over each step, which are right to the fourth order.
    u = np.asarray(protocol.input(np.linspace(0, duration, steps + 1)))
    bend = np.diff(u, 2, axis=0)
    u = u - np.vstack([2 * bend[0] - bend[1], bend, 2 * bend[-1] - bend[-2]]) / 12
    start = np.asarray(protocol.transfer.start)
    first, rates = np.hstack([0, start, 0 * start, u[0]]), np.diff(u, axis=0) / h

    def run() -> np.ndarray:
        states, _ = rollout.rollout(
            models, datas, first, rates[None], persistent_pool=True
        )
        return states[:, -1, 1 : 1 + 2 * len(start)]

    return run
