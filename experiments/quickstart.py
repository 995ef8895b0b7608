"""Learn the pendulum, and show the default planner beside the paper's method and periodic LQR."""

import torch_stc as stc

from .common import parser, save
from .yardsticks import best_periodic, true_linearisation


def main():
    options = parser(__doc__).parse_args()
    plant = stc.plants.Pendulum()
    task = plant.task(message_cost=0.3)
    paper = stc.Learner(plant.task(message_cost=0), planner=stc.GridPlanner(), seed=0)
    controllers = {
        "default planner": stc.Learner(task, seed=0).learn(plant).controller,
        "paper's method, γ = 0": paper.learn(plant).controller,
        "periodic LQR, true model": best_periodic(plant, true_linearisation(plant, task), task, 100)[0],
    }
    runs = {name: stc.simulate(plant, controller) for name, controller in controllers.items()}
    print(f"\n{'':26}{'messages':>9}{'state cost':>12}{'final error':>13}")
    for name, run in runs.items():
        error = float(task.error(run.states[-1]).norm())
        print(f"{name.replace('γ', 'gamma'):26}{run.messages:9}{run.state_cost():12.2f}{error:13.4f}")
    save(
        stc.plotting.plot_runs(runs, state_names=["angle", "rate"], input_names=["torque"]), options.output, "pendulum"
    )


if __name__ == "__main__":
    main()
