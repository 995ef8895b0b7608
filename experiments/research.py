"""What researchers ask for: their own equations and kernels, certificates, and plants that are hard to learn."""

import numpy as np
import torch
from gpytorch.kernels import MaternKernel

import torch_stc as stc

from .scoreboard import HIGHER, LOWER, Benchmark, Column, Table
from .support import researched
from .support.textbook import EXAMPLES, NOISY, OTHERS
from .support.yardsticks import best_periodic, measure, true_linearisation

FEW, MANY, TESTED, STARTS = 12, 200, 500, 200
EQUATIONS = {"Pendulum": researched.pendulum, "CartPole": researched.cart_pole, "TwoTanks": researched.two_tanks}
ALL_OVER = "the same, with data from all over the bounds"
CERTIFIED = {
    "pendulum with too little torque": researched.weak_pendulum(),
    ALL_OVER: researched.weak_pendulum(),
    "CartPole": EXAMPLES["CartPole"],
    "levitation": OTHERS["levitation"],
    "Pendulum, noise 0.02": NOISY["Pendulum, noise 0.02"],
}
OWN_MODELS = Table(
    "own models",
    "Plant",
    Column("Error without ÷ with", ".1f", HIGHER, share=0.2),
    Column("Total, equations alone"),
    Column("With 12 transitions", better=LOWER),
    Column("Matérn on 200", better=LOWER),
)
CERTIFICATES = Table(
    "certificates",
    "Plant",
    Column("Of the starts that arrive", ".0%", HIGHER, 0.1),
    Column("Certified starts", ".0f"),
    Column("Of those, do not arrive", ".1%", LOWER, least=0.01),
    Column("Break any part of the claim", ".1%", LOWER, least=0.01),
    Column("Its size after one episode", ".0%"),
)
HARD = Table(
    "hard plants", "Plant", Column("÷ periodic", better=LOWER), Column("Total"), Column("Failed episodes", ".3g")
)


def random_transitions(equations, task, count, seed):
    low, high = torch.cat([task.state_bounds, task.input_bounds]).numpy().T
    points = torch.from_numpy(np.random.default_rng(seed).uniform(low, high, (count, len(low))))
    x, u = points.tensor_split([len(task.setpoint)], 1)
    return stc.Transitions(x, u, equations(x, u))


def own_model(trial):
    """Totals are over that of the default learner on 200 transitions."""
    case, true = EXAMPLES[trial.case], EQUATIONS[trial.case]
    task, nominal = case.task, researched.nominal(true)
    few, many, test = (random_transitions(true, task, count, [trial.seed, count]) for count in (FEW, MANY, TESTED))

    def error(**options):
        missed = stc.GPDynamics.fit(few, **options).predict(test.states, test.inputs).mean - test.next_states
        return float((missed / task.state_bounds.diff().T).square().mean().sqrt())

    controllers = (
        stc.Learner(task).fit(many).controller,
        stc.MultiscalePlanner().plan(nominal, task),
        stc.Learner(task, prior_mean=nominal).fit(few).controller,
        stc.Learner(task, kernel=lambda size: MaternKernel(ard_num_dims=size)).fit(many).controller,
    )
    usual, *others = (measure(case.plant(), each, task, case.steps).total for each in controllers)
    yield OWN_MODELS.row(trial.case, error() / error(prior_mean=nominal), *(total / usual for total in others))


def certificate(trial):
    case, found = CERTIFIED[trial.case], []
    learner = stc.Learner(case.task, seed=trial.seed)
    for episodes in (1, 9):
        learner.learn(case.plant(), episodes=episodes, steps=case.steps, progress=False)
        if trial.case == ALL_OVER and found:
            learner.fit(random_transitions(researched.pendulum, case.task, MANY, trial.seed))
        found.append(stc.certify(learner.model, learner.controller))
    early, claim = found
    options = {"runs": STARTS, "steps": claim.steps, "seed": trial.seed, "progress": False}
    true = stc.evaluate(case.plant(), learner.controller, case.task, tolerance=max(claim.error, 0.05), **options)
    inside, holds = claim.contains(true.starts), torch.stack([run.holds.min() for run in true.runs])
    kept = true.settled & (true.late_error <= claim.error) & (holds >= claim.shortest_hold)
    shares = (1 - part[inside].double().mean() for part in (true.settled, kept))
    yield CERTIFICATES.row(
        trial.case, inside[true.settled].double().mean(), inside.sum(), *shares, early.share / claim.share
    )


def true_periodic(name):
    case = researched.HARD[name]
    return best_periodic(case.plant(), true_linearisation(case.plant(), case.task), case.task, case.steps)[1].total


def hard_plant(trial):
    case = researched.HARD[trial.case]
    learner = stc.Learner(case.task, seed=trial.seed).learn(case.plant(), progress=False)
    total = measure(case.plant(), learner.controller, case.task, case.steps).total
    failed = sum(episode["stopped"] is not None for episode in learner.history)
    yield HARD.row(trial.case, total / trial.rival(true_periodic, trial.case)[0], total, failed)


BENCHMARKS = [
    Benchmark(own_model, list(EQUATIONS), seeds=range(100, 103)),
    Benchmark(certificate, list(CERTIFIED)),
    Benchmark(hard_plant, list(researched.HARD)),
]


def pictures(trial):
    plant, task = stc.plants.Pendulum(), CERTIFIED["pendulum with too little torque"].task
    learner = stc.Learner(task, prior_mean=researched.nominal(researched.pendulum), seed=0)
    learner.learn(plant, episodes=2, steps=40, progress=False)
    true = stc.evaluate(plant, learner.controller, task, runs=300, progress=False)
    certificate = stc.certify(learner.model, learner.controller)
    yield "certificate", certificate.plot(evaluation=true, state_names=["angle", "rate"])
