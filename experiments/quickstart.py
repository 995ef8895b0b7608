"""Learn to balance the cart-pole, and show the controller beside the best periodic LQR that knows the true plant."""

import torch_stc as stc

from .support.common import parser, save
from .support.yardsticks import best_periodic, true_linearisation

STEPS = 200


def main():
    options = parser(__doc__).parse_args()
    plant = stc.plants.CartPole()
    task = plant.task()
    controllers = {
        "learned, self-triggered": stc.Learner(task, seed=0).learn(plant, episodes=10).controller,
        "periodic LQR, true model": best_periodic(plant, true_linearisation(plant, task), task, STEPS)[0],
    }
    runs = {name: stc.simulate(plant, controller, steps=STEPS) for name, controller in controllers.items()}
    print(f"\n{'':26}{'messages':>9}{'state cost':>12}{'late error':>12}")
    for name, run in runs.items():
        print(f"{name:26}{run.messages:9}{run.state_cost():12.2f}{run.late_error():12.4f}")
    names = {"state_names": ["position", "speed", "angle", "rate"], "input_names": ["force"]}
    save(stc.plotting.plot_runs(runs, **names), options.output, "cart_pole")


if __name__ == "__main__":
    main()
