"""A store under a tariff that is drawn from a seed, and two rivals that know its equations and read it at every step.

A store is a tower, a tank, a cold room or a battery. Its rivals pay a message only for a change of the input, and for a
heartbeat.
"""

import itertools

import numpy as np

import torch_stc as stc

from .families import between

LOG_DAYS, DAYS, DAYS_AHEAD = 10, 4, 2
# The inputs of each kind. Those with more than three are continuous, and only dynamic programming keeps to these.
KINDS = {
    "valve": np.linspace(0, 1, 9),
    "relay": np.array([0.0, 1]),
    "two-way": np.linspace(-1, 1, 17),
    "stages": np.array([0, 0.5, 1]),
}
GRID = np.linspace(-1.3, 1.3, 521)


class Store:
    """``reset`` and ``step`` are in its own units. All else is in half-ranges. A step at full input costs about 1."""

    def __init__(self, seed):
        random = np.random.default_rng([seed, 1])
        self.seed, self.kind, self.day = seed, list(KINDS)[seed % len(KINDS)], int(random.choice([48, 96]))
        hours, is_drawn_on = np.arange((LOG_DAYS + DAYS_AHEAD) * self.day) * 24 / self.day % 24, self.kind != "two-way"

        def during(start, length):
            return (hours - start) % 24 < length

        # With a gain below 0 the input cools or drains.
        self.gain = random.choice([-1, 1]) * 24 / self.day / between(random, 2.5, 8)
        self.leak, self.weakens = between(random, 0.02, 0.3) / self.day, random.uniform(0, 0.2) * is_drawn_on
        peaks = random.uniform(0.2, 1) + 2 * during(random.uniform(5, 9), 2) + 2 * during(random.uniform(16, 20), 3)
        self.pattern = peaks / peaks.mean() * random.uniform(0.2, 0.4) * is_drawn_on
        cheap, dear = during(random.uniform(0, 13), random.uniform(3, 7)), during(random.uniform(15, 19), 4)
        tariff = np.select([cheap, dear], [random.uniform(0, 0.5), random.uniform(1.5, 3)], 1.0)
        self.tariff = tariff / tariff.mean()
        self.edge, self.weight = random.uniform(0.45, 0.7), between(random, 50, 300)
        self.price, self.max_hold = between(random, 0.03, 0.3), self.day // int(random.choice([2, 4]))
        self.observer, self.wake = bool(random.random() < 0.6), bool(random.random() < 0.5)
        self.noise = between(random, 0.002, 0.008) * self.observer
        self.half = between(random, 1, 100)
        self.middle, self.levels, self.run = self.half * random.uniform(1, 6), KINDS[self.kind], 0
        ways = "windows" if self.wake else "timer", "observer" if self.observer else "whole state"
        self.name = f"{seed} {self.kind}, {', '.join(ways)}"

    def advance(self, x, u, draw):
        return x + self.gain * (u * (1 - self.weakens * np.sign(self.gain) * x) - draw) - self.leak * x

    def reset(self, state=None):
        self.random, self.path, self.surplus = np.random.default_rng([self.seed, 2, self.run]), [0.0], 0.0
        return self.reading()

    def reading(self):
        return [self.middle + self.half * (self.path[-1] + self.noise * self.random.normal())]

    @property
    def disturbances(self):
        """The draw as it is metered now, and then its usual pattern."""
        ahead = self.pattern[len(self.path) - 1 :][: self.day + 1].copy()
        ahead[0] *= 1 + self.surplus
        return ahead[:, None]

    def step(self, input):
        reached = self.advance(self.path[-1], float(input[0]), self.disturbances[0, 0])
        self.path.append(reached + 0.001 * self.random.normal())
        self.surplus = 0.9 * self.surplus + 0.03 * self.random.normal()
        return self.reading()

    def discomfort(self, x):
        return self.weight * np.maximum(np.abs(x) - self.edge, 0) ** 2

    def total(self, inputs, messages):
        """Return that of the run just made. What is left in the store is worth the mean price."""
        bill = self.tariff[: len(inputs)] @ inputs - self.path[-1] / self.gain
        return bill + self.discomfort(np.array(self.path)).sum() + self.price * messages

    def follow(self, choose, days=DAYS):
        """Run ``choose(step, x, last input)``. Return the total, the readings, the inputs and the draws."""
        readings, inputs, draws, messages, silent = [self.reset()], [0.0], [], 0, np.inf
        for step in range(days * self.day):
            inputs.append(choose(step, self.path[-1], inputs[-1]))
            sends = inputs[-1] != inputs[-2] or silent >= self.max_hold
            messages, silent = messages + sends, 1 if sends else silent + 1
            draws.append(self.disturbances[0])
            readings.append(self.step(inputs[-1:]))
        applied = np.array(inputs[1:])
        return self.total(applied, messages), np.array(readings), applied[:, None], np.array(draws)

    def hysteresis(self, empty, full, on, begins_on=False):
        def choose(step, x, last):
            filled = np.sign(self.gain) * x
            if filled < empty or (begins_on and not step):
                return on
            return self.levels[0] * on if filled > full else last

        return choose

    def best_hysteresis(self):
        """Return its total. It is blind to the tariff."""
        marks = self.edge * np.array([-1, -0.9, -0.7, -0.4, 0, 0.5, 0.9])
        rules = [self.hysteresis(*pair, 1.0) for pair in itertools.combinations(marks, 2)] + [lambda *_: 0.0]
        return min(self.follow(rule)[0] for rule in rules)

    def optimum(self):
        """Return the total of dynamic programming, and the energy that it moves."""
        steps = DAYS * self.day
        values = [np.tile(-GRID / self.gain, (len(self.levels), 1))] * (steps + 1)  # for each last input

        def costs(step, x):
            ahead = [self.advance(x, u, self.pattern[step]) for u in self.levels]
            later = [np.interp(z, GRID, value) for z, value in zip(ahead, values[step + 1], strict=True)]
            bills = [self.tariff[step] * u + self.discomfort(z) for u, z in zip(self.levels, ahead, strict=True)]
            return np.add(bills, later)

        def choose(step, x, last):
            return self.levels[np.argmin(costs(step, x) + self.price * (self.levels != last))]

        for step in reversed(range(steps)):
            options = costs(step, GRID)
            values[step] = np.minimum(options, options.min(0) + self.price)
        total, _, inputs, _ = self.follow(choose)
        return total, np.abs(inputs).sum()

    def log(self):
        """Return the log of a hysteresis whose marks, and whose strength if it can, change each day."""
        random, strengths = np.random.default_rng([self.seed, 3]), self.levels[self.levels >= 0.5]
        rules = [
            self.hysteresis(*self.edge * random.uniform([-1.1, 0.2], [-0.2, 1.1]), random.choice(strengths), True)
            for _ in range(LOG_DAYS)
        ]
        self.run = 1
        _, readings, inputs, draws = self.follow(lambda step, *rest: rules[step // self.day](step, *rest), LOG_DAYS)
        self.run = 0
        return stc.Transitions.from_series(readings, inputs, disturbances=draws if self.pattern.any() else None)

    def task(self):
        return stc.Task(
            [self.middle + self.half * np.array([-1, 1])],
            [self.levels[[0, -1]]],
            band=[self.middle + self.edge * self.half * np.array([-1, 1])],
            cost=stc.QuadraticCost([[self.weight / self.half**2]]),
            input_price=[1.0],
            message_cost=self.price,
            max_hold=self.max_hold,
            wake=self.wake,
            input_levels=[self.levels] if len(self.levels) <= 3 else None,
            disturbance_bounds=[(0, 1.3 * self.pattern.max())] if self.pattern.any() else None,
        )

    def learner(self):
        return stc.Learner(self.task(), observer=self.observer, seed=self.seed).fit(self.log())

    def serve(self, controller):
        tariff = self.tariff[: (DAYS + DAYS_AHEAD) * self.day, None]
        return stc.simulate(self, controller, steps=DAYS * self.day, input_price=tariff)

    def score(self, controller):
        """Return the total, the messages, and the farthest that the store went outside its band."""
        run = self.serve(controller)
        outside = max(np.abs(self.path).max() - self.edge, 0)
        return self.total(run.inputs.numpy()[:, 0], run.messages), run.messages, outside
