"""Learn from few messages, and adapt to a plant that has changed: three tables and a picture."""

import numpy as np
from matplotlib.figure import Figure

import torch_stc as stc

from .field import RIGS as FIELD_RIGS
from .support import hardware
from .support.ageing import SERVICE_STEPS, Service, changed
from .support.common import in_parallel, parser, print_header, print_row, quietly, save, spread
from .support.hardware import Running, score
from .support.lqg import best_lqg

RIGS = hardware.RIGS | FIELD_RIGS
STABLE = ("heater", "tanks", "servo", "pipe", "spring", "two zones", "inverse response")
# A sparse log has so many runs. Each input lies within this share of its range from rest, and is held for so long.
SPARSE_RUNS, SPARSE_REACH, SPARSE_HOLDS = 5, 0.3, (4, 20)
BUDGETED_RIGS, EPISODES = ("heater", "tanks", "servo", "pendulum"), 10
CHANGES = {
    "heater, 1.6 × power and a block 1.5 × as quick": ("heater", 1.6, 1.5, slice(1)),
    "heater, 0.65 × power": ("heater", 0.65, 1),
    "servo, 0.35 × acceleration": ("servo", 1, 0.35, slice(1, 2)),
    "servo, 2 × torque": ("servo", 2, 1),
    "tanks, 1.5 × flow": ("tanks", 1.5, 1),
    "tanks, half as quick": ("tanks", 1, 0.5),
    "pipe, 1.8 × as quick": ("pipe", 1, 1.8),
    "spring, 1.25 × as quick": ("spring", 1, 1.25),
    "heater, unchanged": ("heater", 1, 1),
    "servo, unchanged": ("servo", 1, 1),
    "tanks, unchanged": ("tanks", 1, 1),
}


def sparse_log(rig, seed):
    """Return runs under random inputs, with a reading only where the input changes."""
    random, plant, logs = np.random.default_rng(seed), Running(rig, seed), []
    low, high = np.transpose(rig.input_bounds)
    for _ in range(SPARSE_RUNS):
        readings, inputs = [plant.reset()], []
        while len(inputs) + (hold := random.integers(*SPARSE_HOLDS, endpoint=True)) <= rig.steps:
            input = np.clip(
                rig.resting_input + SPARSE_REACH * (high - low) * random.uniform(-1, 1, len(low)), low, high
            )
            reached = [plant.step(input) for _ in range(hold)][-1]
            readings, inputs = readings + [np.nan * reached] * (hold - 1) + [reached], inputs + [input] * hold
        logs.append(stc.Transitions.from_series(np.array(readings), np.array(inputs)))
    return sum(logs[1:], logs[0])


def from_a_sparse_log(name, seed):
    """Return the readings in the log, and the total."""
    rig, log = RIGS[name], sparse_log(RIGS[name], seed)
    learner = stc.Learner(rig.task(), observer=True, seed=seed).fit(log)
    return int(log.next_states[:, 0].isfinite().sum()), score(rig, learner.controller).total


def learned(name, seed, folder, *, sparse=False):
    rig, path = RIGS[name], folder / f"ageing_{name}_{seed}{'_sparse' * sparse}.pt"
    if not path.exists():
        learner = stc.Learner(rig.task(), observer=True, seed=seed)
        learner.learn(Running(rig), episodes=EPISODES, steps=rig.steps, progress=False, sparse=sparse).save(path)
    return stc.Learner.load(path)


def on_a_budget(name, seed, folder):
    """Return the messages spent and the total, with a reading at each step and then sparsely."""
    dense, sparse = (learned(name, seed, folder, sparse=each) for each in (False, True))
    spent = sum(entry["steps"] for entry in dense.history), sum(entry["messages"] for entry in sparse.history)
    return [
        (count, score(RIGS[name], each.controller).total) for count, each in zip(spent, (dense, sparse), strict=True)
    ]


def on_the_papers_pendulum(seed):
    """Return the same for the paper's learner, the default one and a sparse one. All read the whole state."""
    plant, results = stc.plants.Pendulum(), []
    for planner, sparse in ((stc.GridPlanner(), False), (None, False), (None, True)):
        with quietly():
            learner = stc.Learner(plant.task(), planner=planner, seed=seed).learn(plant, progress=False, sparse=sparse)
        run = stc.simulate(plant, learner.controller)
        total = run.state_cost() + learner.task.message_cost * run.messages
        results.append((sum(entry["messages"] for entry in learner.history), total))
    return results


def adapted(change, seed, folder):
    """Return the step of the first drift, whether a new controller was taken, and the totals before and after."""
    name, *factors = CHANGES[change]
    rig, learner = changed(RIGS[name], *factors), learned(name, seed, folder)
    service, before = Service(rig, seed), score(rig, learner.controller).total
    learner.adapt(service.run(learner.controller.start()).log)
    taken = learner.adaptation.taken
    return service.noticed() or np.nan, taken, before, score(rig, learner.controller).total if taken else before


def lqg_total(name, *factors):
    return best_lqg(changed(RIGS[name], *factors) if factors else RIGS[name]).total


def picture(seed, folder):
    """Draw a heater that changes in service, and is adapted some time after that is noticed."""
    name, *factors = next(iter(CHANGES.values()))
    learner, service, changes_at, adapts_at = learned(name, seed, folder), Service(RIGS[name], seed), 600, 1300
    live = service.run(learner.controller.start(), changes_at)
    service.plant.rig = changed(service.plant.rig, *factors)
    service.run(live, adapts_at - changes_at)
    service.run(learner.adapt(live.log).controller.start(after=live), SERVICE_STEPS - adapts_at)

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    steps, statuses = map(np.array, zip(*service.messages, strict=True))
    top.plot(service.setpoints, color="black", linewidth=0.8, label="setpoint")
    top.plot(service.plant.outputs, label="temperature")
    drifting = statuses == "drift"
    shading = {"transform": top.get_xaxis_transform(), "step": "post", "color": "C1", "alpha": 0.2, "linewidth": 0}
    top.fill_between(steps, 0, drifting, label='status "drift"', **shading)
    for step, text in ((changes_at, " the heater is replaced"), (adapts_at, " adapt")):
        top.axvline(step, color="0.4", linestyle=":")
        top.text(step, 1.01, text, transform=top.get_xaxis_transform())
    bottom.hist(steps, range(0, SERVICE_STEPS + 1, 100), color="C0", rwidth=0.9)
    top.set(ylabel="°C")
    bottom.set(xlabel="step", ylabel="messages")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def main():
    options = parser(__doc__, seeds=[100, 101]).parse_args()
    seeds, folder = options.seeds, options.output
    folder.mkdir(parents=True, exist_ok=True)
    for path in folder.glob("ageing_*.pt"):
        path.unlink()

    def over_seeds(function, keys, *more):
        results = list(in_parallel(function, [(key, seed, *more) for key in keys for seed in seeds], options.jobs))
        return zip(keys, np.reshape(results, (len(keys), len(seeds), *np.shape(results[0]))), strict=True)

    names = [*STABLE, "pendulum"]
    lqg = dict(zip(names, in_parallel(lqg_total, zip(names), options.jobs), strict=True))
    print_header("Rig", "Readings", "÷ LQG")
    for name, found in over_seeds(from_a_sparse_log, STABLE):
        print_row(name, f"{np.median(found[:, 0]):.0f}", spread(found[:, 1] / lqg[name], ".2f"))

    print_header("Plant", "Learner", "Messages while learning", "Total")
    rows = [(name, ("default", "sparse"), found) for name, found in over_seeds(on_a_budget, BUDGETED_RIGS, folder)]
    papers = np.array(list(in_parallel(on_the_papers_pendulum, zip(seeds), options.jobs)))
    for name, ways, found in [*rows, ("the paper's pendulum", ("the paper's", "default", "sparse"), papers)]:
        for way, (messages, totals) in zip(ways, found.transpose(1, 2, 0), strict=True):
            print_row(name, way, f"{np.median(messages):,.0f}", spread(totals, ".2f"))

    rivals = list(in_parallel(lqg_total, CHANGES.values(), options.jobs))
    print_header("Plant", "Drift reported", "At step", "Adapted", "Before ÷ LQG", "After ÷ LQG")
    for (change, found), rival in zip(over_seeds(adapted, CHANGES, folder), rivals, strict=True):
        noticed, taken, before, after = found.T
        steps = noticed[np.isfinite(noticed)]
        counts = (f"{count:.0f} of {len(seeds)}" for count in (len(steps), taken.sum()))
        when, ratios = (
            spread(steps, ".0f") if len(steps) else "–",
            (spread(each / rival, ".2f") for each in (before, after)),
        )
        print_row(change, next(counts), when, next(counts), *ratios)
    save(picture(seeds[0], folder), folder, "ageing")


if __name__ == "__main__":
    main()
