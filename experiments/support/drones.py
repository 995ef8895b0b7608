"""Drones that saturate only beyond what a gentle pilot does with them."""

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.spatial.transform import Rotation

import torch_stc as stc

DT, GRAVITY, PRICE = 0.05, 9.81, 0.05


class Drone:
    """A subclass has a ``task``, the input at which it ``hovers``, and its pilot's ``input_weight``."""

    def linearised(self):
        n = len(self.task.setpoint)

        def reached(point):
            self.reset(point[:n])
            return self.step(self.hovers + point[n:])

        nudges = 1e-3 * np.eye(n + len(self.hovers))
        return np.hsplit(np.transpose([reached(nudge) - reached(-nudge) for nudge in nudges]) / 2e-3, [n])

    def pilot(self):
        """Return a gentle LQR."""
        (A, B), R = (
            self.linearised(),
            self.input_weight * np.diag((np.ptp(self.task.input_bounds.numpy(), 1) / 2) ** -2),
        )
        P = solve_discrete_are(A, B, self.task.cost.Q.numpy(), R)
        gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        return lambda state: self.hovers - gain @ state.numpy()

    def tuned_lqr(self):
        """Return the least total of periodic LQR on the true slopes."""
        slopes, totals = tuple(self.linearised()), []
        for hold in (1, 2, 3, 5, 8):
            for weight in (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3):
                options = {"hold": hold, "input_weight": weight, "resting_input": self.hovers}
                run = stc.simulate(self, stc.baselines.periodic_lqr(slopes, self.task, **options))
                totals.append(np.inf if run.failed else run.total())
        return min(totals)


class Hummingbird(Drone):
    """rotorpy's, under a thrust and two tilts. Its state is the place, the speed, roll and pitch, and their rates."""

    hovers, input_weight = np.array([0.5 * GRAVITY, 0, 0]), 10
    task = stc.Task(
        [(-2, 2)] * 3 + [(-3, 3)] * 3 + [(-0.6, 0.6)] * 2 + [(-6, 6)] * 2,
        [(2, 8), (-0.5, 0.5), (-0.5, 0.5)],
        cost=stc.QuadraticCost(np.diag([1.0] * 3 + [0.05] * 3 + [0.01] * 2 + [1e-4] * 2)),
        initial_state=[1, -1, 0.5] + [0] * 7,
        message_cost=PRICE,
    )

    def __init__(self):
        from rotorpy.vehicles.hummingbird_params import quad_params
        from rotorpy.vehicles.multirotor import Multirotor

        self._vehicle = Multirotor(quad_params, control_abstraction="cmd_ctatt")
        self._rotor_speeds = np.full(4, np.sqrt(self.hovers[0] / 4 / quad_params["k_eta"]))

    def reset(self, state):
        place, speed, tilts, rates = np.split(np.array(state.tolist(), float), [3, 6, 8])
        self._state = {"x": place, "v": speed, "q": _attitude(tilts), "w": np.append(rates, 0), "wind": np.zeros(3)}
        self._state["rotor_speeds"] = self._rotor_speeds
        return self._read()

    def step(self, input):
        thrust, *tilts = input.tolist()
        self._state = self._vehicle.step(self._state, {"cmd_thrust": thrust, "cmd_q": _attitude(tilts)}, DT)
        return self._read()

    def _read(self):
        state = self._state
        return np.r_[state["x"], state["v"], Rotation.from_quat(state["q"]).as_euler("xyz")[:2], state["w"][:2]]

    def learner(self, seed):
        return stc.Learner(self.task, seed=seed).learn(self, episodes=3, explore_around=self.pilot(), progress=False)


class Planar(Drone):
    """Its state is the place, the tilt, and their rates. It has only a fifth of the torque that its bounds allow."""

    hovers, input_weight, most_torque = np.array([GRAVITY, 0]), 100, 0.2
    task = stc.Task(
        [(-2, 2), (-2, 2), (-1, 1), (-3, 3), (-3, 3), (-6, 6)],
        [(4, 16), (-1, 1)],
        cost=stc.QuadraticCost(np.diag([1, 1, 0.01, 0.05, 0.05, 1e-3])),
        initial_state=[1, -0.5, 0, 0, 0, 0],
        message_cost=PRICE,
    )

    def reset(self, state):
        self._state = np.array(state.tolist(), float)
        return self._state

    def step(self, input):
        thrust, torque = input.tolist()
        torque = np.clip(torque, -self.most_torque, self.most_torque)
        for _ in range(5):
            _, _, tilt, *rates = self._state
            pushes = -thrust * np.sin(tilt), thrust * np.cos(tilt) - GRAVITY, 20 * torque - rates[2] / 2
            self._state = self._state + DT / 5 * np.array([*rates, *pushes])
        return self._state

    def log(self, seed, flights=3):
        """Return that of its pilot, whose hand shakes."""
        pilot, random, logs = self.pilot(), np.random.default_rng(seed), []
        for _ in range(flights):
            run = stc.simulate(
                self,
                lambda state: pilot(state) + random.uniform(-1, 1, 2) * [1, 0.08],
                initial_state=self.task.initial_state,
            )
            logs.append(stc.Transitions.from_series(run.states, run.inputs))
        return sum(logs[1:], logs[0])

    def learner(self, seed):
        return stc.Learner(self.task, seed=seed).fit(self.log(seed))


def _attitude(tilts):
    return Rotation.from_euler("xyz", [*tilts, 0]).as_quat()
