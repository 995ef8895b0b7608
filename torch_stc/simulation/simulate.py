"""Run a controller on a plant."""

from __future__ import annotations

from .._core.tensors import Array, as_count, as_vector
from ..control.order import CAUSES_OF_A_FAULT
from ..exceptions import RunWarning, warn
from ..plants.batch import Separate
from ..plants.protocol import Plant, check_plant
from ..schedule import Schedule
from ..trajectory import Trajectory
from .loop import FINISHED, Loop, Trigger, safety
from .policies import AnyController, as_policy, gap_tolerance, task_of


def simulate(
    plant: Plant,
    controller: AnyController,
    *,
    steps: int = 100,
    initial_state: Array | None = None,
    seed: int | None = None,
    safety_limits: Array | None = None,
    setpoint: Array | None = None,
    band: Array | None = None,
    input_price: Array | None = None,
    trigger: Trigger | None = None,
) -> Trajectory:
    """Run the closed loop: measure, decide, and hold the input in silence.

    A run ends early if the plant finishes. It also ends, with a ``RunWarning``, if the state stops being
    finite or leaves ``safety_limits``. The ``loss``, ``delay`` and ``wake`` of the controller's task are imitated.

    Args:
        plant: A simulator or a rig.
        controller: A ``Controller``, what its ``start`` returned, or any ``state -> (input, hold)``. One that returns
            only an input sends a message at every step.
        steps: The number of plant steps.
        initial_state: ``(n,)``. By default that of the controller's task, or else the plant's own choice.
        seed: For the link, and for a plant that draws random numbers.
        safety_limits: (low, high) per state, checked at every step. Use ±inf for no limit.
        setpoint: Another one ``(n,)``, or a schedule ``(s, n)`` with a row for each step. The last row lasts.
        band: In place of a setpoint, ``(n, 2)`` or ``(s, n, 2)``, likewise.
        input_price: ``(p,)``, or a tariff ``(s, p)``, likewise.
        trigger: ``trigger(reading, last_sent, elapsed)`` is asked at each step of a hold, from ``min_hold`` on. If it
            returns true, the plant sends at once.
    """
    plant, steps = check_plant(plant), as_count(steps, "steps")
    task = task_of(controller)
    n = None if task is None else len(task.state_bounds)
    if initial_state is None:
        start = None if task is None else task.initial_state
    else:
        start = as_vector(initial_state, "initial_state", n, f"state_bounds describes {n} states")
    seed = None if seed is None else as_count(seed, "seed", least=0)
    limits = safety(safety_limits, task, start)
    for name, value in {"setpoint": setpoint, "band": band, "input_price": input_price}.items():
        if value is not None and task is None:
            raise TypeError(f"{name} needs a Controller, since a function of the state alone cannot follow it")
    schedule = Schedule() if task is None else Schedule.checked(task, setpoint, band, input_price)
    plants, gaps = Separate([plant], [start], [seed], n), gap_tolerance(controller)
    loop = Loop(plants, task, [seed], limits, most_missing=gaps, schedule=schedule, trigger=trigger)
    loop.run(as_policy(controller, task, scheduled=schedule.is_given), steps)
    run = loop.trajectory()
    if run.stopped not in (None, FINISHED):
        warn(RunWarning(f"the run ended after {len(run.inputs)} of {steps} steps: {run.stopped}"))
    findings = {
        "a sensor fault": run.faults,
        "that the plant differs from its model": run.drifts,
        "that it fell back to gentle control, since the run cost far more than planned,": run.degraded,
    }
    for finding, marked in findings.items():
        if marked.any():
            causes = f"; {CAUSES_OF_A_FAULT}" * (marked is run.faults)
            warn(RunWarning(f"the controller reported {finding} at step {int(run.message_steps[marked][0])}{causes}"))
    return run
