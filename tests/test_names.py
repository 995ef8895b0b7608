"""Signals get their names once, and the names stay text wherever they appear."""

import copy
import csv
import json
import math
import re
from dataclasses import replace

import pandas
import pytest

import torch_stc as stc
from experiments.support.compiled import STRICT, run
from tests.helpers import QUICK, Heater, heater_data, heater_log, heater_task, needs, pendulum_data, same_decisions
from torch_stc.deployment.mqtt.csv_log import CsvLog
from torch_stc.deployment.mqtt.dispatch import Dispatcher

NAMES = {"state_names": ["kelvin"], "input_names": ["watts"]}
AWKWARD = ["=1+1", 'a;=b,"@c', "$x^$ */ ??/ \\", "温度 °C\n-2", "hold", "step", "names", "${name} %s {0}"]


def periodic(task):
    return stc.baselines.periodic_lqr(([[0.95]], [[0.03]]), task, hold=3, resting_input=[40])


def texts(figure):
    figure.canvas.draw()
    return {text for panel in figure.axes for text in (panel.get_xlabel(), panel.get_ylabel(), panel.get_title())}


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log.csv").write_text("Kelvin,Watts\n" + "".join(f"{x},{u}\n" for x, u in heater_log()))
    return stc.Transitions.read_csv(tmp_path / "log.csv", states=["kelvin"], inputs=[1])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a"], "has 1 entries, but there are 2 states"),
        (["a", "a"], "'a' twice"),
        (["a", " "], "blank"),
        ([1, 2], "text"),
    ],
)
def test_bad_names(names, message):
    with pytest.raises(ValueError, match=message):
        stc.plants.Pendulum().task(state_names=names)


def test_errors_and_warnings_use_them():
    with pytest.raises(ValueError, match=r"setpoint\[0\] \('kelvin'\) is 99"):
        heater_task(setpoint=[99], **NAMES)
    data = heater_data()
    with pytest.raises(stc.DataError, match=r"input 0 \('watts'\) never varied"):
        stc.Learner(heater_task(**NAMES)).fit(stc.Transitions(data.states, 0 * data.inputs, data.next_states))
    with pytest.warns(stc.DataWarning, match=r"state 0 \('kelvin'\) is typically"):
        kelvin = stc.Transitions(data.states + 273, data.inputs, data.next_states + 273)
        stc.Learner(heater_task(**NAMES), planner=stc.GridPlanner()).fit(kelvin)


def test_a_log_remembers_its_columns_and_a_learner_adopts_them(log, tmp_path):
    assert copy.deepcopy(log + log).take(slice(5)).to("cpu").names == {
        "state_names": ("kelvin",),
        "input_names": ("Watts",),
        "disturbance_names": None,
    }
    learner = stc.Learner(heater_task(input_names="power"), planner=QUICK).fit(log)
    learner.save(tmp_path / "learner.pt")
    for task in (learner.task, stc.Controller.load(tmp_path / "learner.pt").task):
        assert (task.state_names, task.input_names) == (("kelvin",), ("power",))
    assert {"kelvin", "power"} <= texts(learner.plot_forecast(log))
    learner.controller.task = heater_task()

    # A program that never asked for names must not meet them as an error, or as other columns.
    task = stc.Learner.load(tmp_path / "learner.pt").task
    assert replace(task, state_bounds=[(0, 1)] * 2, setpoint=None, initial_state=None, cost=None).state_names is None
    CsvLog(tmp_path / "field.csv", task)
    assert (tmp_path / "field.csv").read_text() == "run,step,reading_0,power\n"


def test_columns_go_by_the_tasks_names(task):
    data = pendulum_data(30)
    frames = [pandas.DataFrame(table.numpy()[:, ::-1], columns=["rate", "angle"]) for table in data.tables[::2]]
    swapped = stc.Transitions(frames[0], data.inputs, frames[1])
    named = stc.Learner(replace(task, state_names=["angle", "rate"]), planner=QUICK).fit(swapped)
    assert same_decisions(named.controller, stc.Learner(task, planner=QUICK).fit(data).controller)
    with pytest.warns(stc.DataWarning, match="in different places"):
        named.transitions + swapped


@pytest.mark.parametrize("name", AWKWARD[2:4])
@pytest.mark.filterwarnings("ignore:Glyph")
def test_plots_use_them(name):
    task = heater_task(state_names=[name], input_names=["watts"])
    result = stc.evaluate(Heater(), periodic(task), task, runs=2, steps=5, progress=False)
    assert {name, "watts"} <= texts(result.runs[0].plot())
    assert {name, "watts"} <= texts(stc.plotting.plot_maps(periodic(task)))
    assert name in texts(result.plot())
    assert "mine" in texts(result.runs[0].plot(state_names=["mine"]))


def test_a_trajectory_as_a_table():
    trajectory = stc.simulate(Heater(), periodic(heater_task(loss=0.5, **NAMES)), steps=20, seed=0)
    table = trajectory.to_pandas()
    assert list(table) == ["kelvin", "watts", "message", "hold", "lost"]
    assert table.kelvin.tolist() == trajectory.states[:, 0].tolist()
    assert table.watts.tolist() == pytest.approx([*trajectory.inputs[:, 0].tolist(), math.nan], nan_ok=True)
    assert table.index[table.message].tolist() == trajectory.message_steps.tolist()
    assert table.hold.dropna().tolist() == trajectory.holds.tolist()
    assert table.lost.sum() == trajectory.lost.sum() > 0
    assert list(stc.simulate(Heater(), lambda _: [0], steps=2).to_pandas())[:2] == ["state_0", "input_0"]


def test_an_evaluation_as_a_table_loses_no_column_to_a_name():
    task = heater_task(state_names=["messages"])
    result = stc.evaluate(Heater(), periodic(task), task, runs=3, steps=5, progress=False)
    table = result.to_pandas()
    assert list(table) == ["messages_", "messages", "state_cost", "late_error", "breach", "settled", "total"]
    assert (table.messages_.tolist(), table.messages.tolist()) == (result.starts[:, 0].tolist(), [2] * 3)


def serve(controller, path):
    dispatcher = Dispatcher(controller, csv_log=path)
    for step in range(3):
        dispatcher.answer("a", json.dumps({"step": step, "reading": [20 + step]}).encode())
    dispatcher.close()


@pytest.mark.parametrize("name", AWKWARD)
def test_the_services_log_has_them_and_no_formula(name, tmp_path):
    path, controller = tmp_path / "field.csv", periodic(heater_task(state_names=[name], input_names=["watts"]))
    serve(controller, path)
    CsvLog(path, controller.task)
    line = path.read_text(encoding="utf-8").splitlines()[0]
    assert not any(cell.lstrip('" ').startswith(tuple("=+-@")) for cell in re.split("[,;\t|]", line))
    header = next(csv.reader([line]))
    assert header[2].replace("'", "").rstrip("_") == name.replace("\n", " ")
    read = stc.Transitions.read_csv(path, states=[header[2]], inputs=["watts"], time="step", episode="run")
    assert read.next_states[:, 0].tolist() == [21, 22]


def test_a_log_from_before_the_names_goes_on(tmp_path):
    for task in (heater_task(), heater_task(**NAMES)):
        serve(periodic(task), tmp_path / "field.csv")
    assert pandas.read_csv(tmp_path / "field.csv").reading_0.tolist() == [20, 21, 22] * 2


@needs("cc")
@pytest.mark.parametrize("names", [["angle (rad)", "Angle rad"], *zip(AWKWARD[::2], AWKWARD[1::2], strict=True)])
def test_the_c_header_has_them(distilled, names, tmp_path):
    named = distilled.distil()
    named.task = replace(named.task, state_names=names, input_names=["torque"])
    named.export_c(tmp_path, name="rig")
    main = 'const char *names[] = RIG_READING_NAMES; printf("%s~%s", names[0], names[1]); return RIG_INPUT_TORQUE;'
    (tmp_path / "main.c").write_text(f'#include <stdio.h>\n#include "rig.h"\nint main(void) {{ {main} }}\n')
    run("cc", *STRICT, tmp_path / "main.c", "-o", tmp_path / "main")
    assert run(tmp_path / "main") == "~".join(names)
