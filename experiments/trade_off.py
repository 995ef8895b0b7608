"""Draw a sweep over prices on the noisy pendulum."""

import torch_stc as stc

from .support.common import parser, save


def main():
    options = parser(__doc__, seeds=range(100, 103)).parse_args()
    plant = stc.plants.Pendulum(noise=0.01)
    task, prices = plant.task(max_hold=20), [0.001, 0.01, 0.1]
    result = stc.sweep(plant, task, message_costs=prices, seeds=options.seeds, episodes=5, n_jobs=options.jobs)
    save(result.plot(), options.output, "sweep")


if __name__ == "__main__":
    main()
