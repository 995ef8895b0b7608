import io

import pytest
from matplotlib.text import Text

import torch_stc as stc
from tests.helpers import QUICK, Faulty, Heater, heater_task, oven_log

NAMES = ["cost in $ or $\\oops{", "_hidden"]


def texts(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.fixture
def run(controllers):
    return stc.simulate(stc.plants.Pendulum(), controllers["periodic"], steps=12)


def test_a_run_shows_its_data_and_marks_its_messages(run):
    first, _, input, hold = run.plot().axes
    assert first.lines[0].get_ydata().tolist() == run.states[:, 0].tolist()
    assert first.lines[0].get_markevery() == [0, 5, 10]
    assert input.lines[0].get_ydata()[:-1].tolist() == run.inputs[:, 0].tolist()
    assert hold.lines[0].get_xydata().tolist() == [[0, 5], [5, 5], [10, 5]]


def test_names_stay_text(run, controllers, task):
    named = dict.fromkeys(NAMES, run)
    result = stc.evaluate(stc.plants.Pendulum(), controllers["grid"], task, runs=3, steps=5, progress=False)
    assert {f"{name}: 3 messages" for name in NAMES} <= texts(stc.plotting.plot_runs(named))
    for figure in (
        run.plot(state_names=NAMES, input_names=NAMES[:1]),
        stc.plotting.plot_phase(named),
        stc.plotting.plot_phase([run], state_names=NAMES),
        stc.plotting.plot_maps(controllers["grid"], points=3, state_names=NAMES, input_names=NAMES[:1]),
        result.plot(state_names=NAMES),
    ):
        assert set(NAMES) <= texts(figure)


def test_maps_show_the_controllers_decisions(any_controller):
    panels = {panel.get_title(): panel for panel in stc.plotting.plot_maps(any_controller, points=3).axes}
    input, hold = any_controller([1.5, 0])
    assert panels["input"].collections[0].get_array().flat[5] == pytest.approx(input.item(), abs=1e-4)
    assert panels["hold"].collections[0].get_array().flat[5] == hold


def test_one_state_and_the_learning_curve():
    plant, task = stc.plants.from_numpy(lambda x, u: x + u / 4), stc.Task([(-1, 1)], [(-1, 1)], initial_state=[0.5])
    learner = stc.Learner(task, planner=QUICK, seed=0)
    with pytest.raises(ValueError, match="call learn first"):
        learner.plot()
    learner.learn(plant, episodes=2, steps=12, progress=False)
    assert learner.plot().axes[2].lines[0].get_ydata()[-1] == len(learner.transitions)
    assert "cost to go" in texts(stc.plotting.plot_maps(learner.controller, points=5))
    assert "messages" in texts(stc.evaluate(plant, learner.controller, task, runs=2, steps=9, progress=False).plot())


def test_bad_input(run):
    with pytest.raises(ValueError, match="state_names has 1 entries"):
        run.plot(state_names=["angle"])
    with pytest.raises(ValueError, match="two different indices"):
        stc.plotting.plot_phase(run, states=(0, 2))


def legend_of(figure):
    figure.canvas.draw()
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.filterwarnings("ignore::torch_stc.RunWarning")
def test_limits_breaches_and_lost_messages_are_marked(model):
    task = stc.plants.Pendulum().task(state_limits=[(-2, 2), (-0.25, 0.25)], loss=0.3)
    run = stc.simulate(stc.plants.Pendulum(), stc.baselines.periodic_lqr(model, task, hold=3), seed=0)
    assert {"lost message", "past a limit", "limit"} < set(legend_of(run.plot()))


def test_pictures_of_an_observer(oven):
    figure = oven.plot_forecast(oven_log(60, seed=1), state_names=["$T_{$"])
    assert legend_of(figure) == ["log", "forecast", "95% band", "last reading given"]
    assert [len(line.get_xdata()) for line in figure.axes[0].lines[:2]] == [61, 41]
    assert len(stc.plotting.plot_maps(oven.controller, points=3).axes) == 3


def test_windows_early_messages_and_faults_are_drawn():
    task = heater_task(max_hold=20, safe_input=[0])
    rival = stc.baselines.send_on_delta(([[0.95]], [[0.03]]), task, delta=3, resting_input=[25 / 0.6])
    with pytest.warns(stc.RunWarning, match="sensor fault"):
        run = stc.simulate(Faulty(Heater(), 60, 120, lambda _: float("nan")), rival, steps=150)
    figure = run.plot()
    assert {"window", "early message", "sensor fault"} <= {text.get_text() for text in figure.legends[0].get_texts()}
    (marks,) = (line for line in figure.axes[0].lines if line.get_marker() == "D")
    assert marks.get_xdata().tolist() == run.message_steps[run.early].tolist()


@pytest.mark.parametrize(
    ("dt", "unit", "last"), [(900, "hours", "48"), (10, "minutes", "30"), (1e-3, "seconds", "0.15")]
)
def test_an_axis_of_time(dt, unit, last):
    run = stc.simulate(stc.plants.Pendulum(), lambda state: [0.0], initial_state=[0.1, 0], steps=192)
    panel = run.plot(dt=dt).axes[-1]
    assert (panel.get_xlabel(), panel.get_xticklabels()[-1].get_text()) == (unit, last)
    assert panel.get_xticks()[-1] * dt == pytest.approx(float(last) * {"hours": 3600, "minutes": 60}.get(unit, 1))
    with pytest.raises(ValueError, match="dt"):
        run.plot(dt=-dt)
