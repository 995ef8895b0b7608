import copy
import json
import pickle
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import (
    CODE_OF_THE_FIXTURES,
    QUICK,
    Failing,
    OwnPlanner,
    heater_step,
    pendulum_data,
    same_decisions,
    scheduled_total,
)
from tests.identification.test_nominal import Kettle
from torch_stc.control.live import runs_of
from torch_stc.deployment.mqtt import gateway
from torch_stc.deployment.mqtt.dispatch import Dispatcher
from torch_stc.deployment.mqtt.state_file import remembered_devices

DATA = Path(__file__).parents[1] / "data"
SHORT = {"steps": 30, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::torch_stc.ConvergenceWarning")


@pytest.mark.slow
@pytest.mark.parametrize("planner", [QUICK, stc.GridPlanner(state_points=7)], ids=["multiscale", "grid"])
def test_two_and_two_episodes_are_four(task, planner, tmp_path):
    def start(episodes):
        learner = stc.Learner(task, planner=planner, seed=3, exploration=0.4)
        return learner.learn(stc.plants.Pendulum(noise=0.01), episodes=episodes, **SHORT)

    start(2).save(tmp_path / "half.pt")
    resumed = stc.Learner.load(tmp_path / "half.pt").learn(stc.plants.Pendulum(noise=0.01), episodes=2, **SHORT)
    straight = start(4)
    assert resumed.history == straight.history
    assert same_decisions(resumed.controller, straight.controller)


def test_a_blank_learner_with_every_task_option(tmp_path):
    costs = {"cost": stc.PolynomialCost({(2, 2): 1.5}), "input_cost": stc.SaturatingCost([[2.0]])}
    task = stc.Task([(0, 6), (-1, 1)], [(0, 1)], setpoint=[3, 0], angles=[0], min_hold=2, **costs)
    stc.Learner(task).save(tmp_path / "blank.pt")
    assert repr(stc.Learner.load(tmp_path / "blank.pt").task) == repr(task)
    assert torch.load(tmp_path / "blank.pt", weights_only=True)["version"] == 14
    with pytest.raises(ValueError, match="no controller yet"):
        stc.Controller.load(tmp_path / "blank.pt")


def test_a_users_own_planner_is_passed_again(task, tmp_path):
    learner = stc.Learner(task, planner=OwnPlanner()).fit(pendulum_data(30))
    learner.save(tmp_path / "own.pt")
    assert isinstance(stc.Learner.load(tmp_path / "own.pt", planner=OwnPlanner()).planner, OwnPlanner)
    with pytest.warns(stc.RunWarning, match="OwnPlanner was not saved"):
        assert same_decisions(stc.Learner.load(tmp_path / "own.pt").controller, learner.controller)


@pytest.mark.parametrize("name", ["grid", "periodic", "self-triggered"])
def test_the_grid_and_the_baselines_of_version_1_decide_as_they_did(name):
    expected = json.loads((DATA / "v1" / "decisions.json").read_text())
    inputs, holds = stc.Controller.load(DATA / "v1" / f"{name}.pt")(expected["states"])
    assert inputs.flatten().tolist() == pytest.approx(expected[name]["inputs"], abs=1e-4)
    assert holds.tolist() == expected[name]["holds"]


def test_a_version_1_learner_opens_whole_and_goes_on():
    learner = stc.Learner.load(DATA / "v1" / "learner.pt")
    assert learner.planner == stc.MultiscalePlanner(resolution=64)
    assert len(learner.transitions) == len(learner.model.transitions) == learner.history[1]["transitions"]
    assert len(learner.learn(stc.plants.Pendulum(), episodes=1, **SHORT).history) == 3


def test_the_lqg_of_version_2_decides_as_it_did():
    expected = json.loads((DATA / "v2" / "decisions.json").read_text())["lqg"]
    inputs, holds = zip(*map(stc.Controller.load(DATA / "v2" / "lqg.pt").start(), expected["readings"]), strict=True)
    assert torch.cat(inputs).tolist() == pytest.approx(expected["inputs"], abs=1e-4)
    assert list(holds) == expected["holds"]


def test_a_version_2_learner_opens_whole():
    learner = stc.Learner.load(DATA / "v2" / "learner.pt")
    assert (len(learner.transitions), len(learner.history), learner.observer.order) == (80, 2, 2)
    assert (learner.task.loss, learner.task.delay, len(learner.task.input_levels[0])) == (0.1, 1, 7)
    assert learner.forecast([[2.2, 0]], [[1], [1]]).mean[:, 1].tolist() == pytest.approx([0.1, 0.19], abs=0.02)


def test_a_version_3_learner_opens_whole():
    learner = stc.Learner.load(DATA / "v3" / "learner.pt")
    controller = learner.controller
    assert (len(learner.transitions), learner.observer.order) == (200, 1)
    assert learner.observer.drift > 0
    assert len(controller.redundant) == 1


def test_a_version_4_learner_opens_whole():
    learner = stc.Learner.load(DATA / "v4" / "learner.pt")
    assert (len(learner.transitions), learner.observer.order) == (120, 1)
    assert (learner.task.state_names, learner.task.input_names) == (("room (°C)",), ("valve, %",))


@pytest.mark.parametrize("name", ["learner", "distilled"])
def test_version_5_keeps_its_windows_and_its_safe_input(name):
    expected = json.loads((DATA / "v5" / "decisions.json").read_text())[name]
    live = stc.Controller.load(DATA / "v5" / f"{name}.pt").start()
    live(expected["readings"][0])
    assert live.window[0] < expected["readings"][0][0] < live.window[1]
    assert torch.cat(live.window).isfinite().any()
    assert [live([-127])[0] for _ in range(8)][-1].tolist() == [0.2]


@pytest.mark.slow
@pytest.mark.parametrize("version", [f"v{version}" for version in range(1, 8)])
@pytest.mark.filterwarnings("ignore::torch_stc.RunWarning", "ignore::torch_stc.SetpointWarning")
def test_an_older_search_costs_no_more_under_a_schedule_than_it_did(version):
    """The totals are those of the last release of version 7."""
    before = json.loads((DATA / "v8" / "older_totals.json").read_text())[version]
    assert scheduled_total(stc.Learner.load(DATA / version / "learner.pt")) < 1.02 * before


def test_version_8_keeps_its_decisions_and_a_run_that_has_fallen_back():
    expected = json.loads((DATA / "v8" / "decisions.json").read_text())
    for name in ("learner", "distilled"):
        live = stc.Controller.load(DATA / "v8" / f"{name}.pt").start()
        for reading, order in zip(expected["readings"], expected[name], strict=True):
            found = [part.item() for part in (*live([reading], elapsed=3), *live.window)]
            assert found == pytest.approx([float(value) for value in order], abs=1e-3)
    live = stc.Controller.load(DATA / "v8" / "learner.pt").start()
    live.load_state_dict(torch.load(DATA / "v8" / "run.pt", weights_only=True))
    assert [part.item() for part in live([50.0])] == pytest.approx(expected["resumed"], abs=1e-3)
    assert runs_of(live).state.fallback.degraded.all()


def test_version_9_keeps_its_decisions_and_its_uncertainty():
    expected, learner = (
        json.loads((DATA / "v9" / "decisions.json").read_text()),
        stc.Learner.load(DATA / "v9" / "learner.pt"),
    )
    live, ahead = learner.controller.start(), learner.forecast([[20.0]] * 5, [[0]] * 4 + [[80]] * 20)
    for reading, order in zip(expected["readings"], expected["orders"], strict=True):
        assert [part.item() for part in live([reading], elapsed=4)] == pytest.approx(order, abs=1e-3)
    assert [ahead.mean[-1].item(), ahead.variance[-1].item()] == pytest.approx(expected["forecast"], rel=1e-5)
    assert learner.controller.observer.tolerance == expected["tolerance"]


CODE_OF_VERSION_10 = {
    "distilled": {},
    "own code": CODE_OF_THE_FIXTURES,
}


@pytest.mark.parametrize("name", CODE_OF_VERSION_10)
def test_version_10_keeps_its_band_its_price_its_budget_and_its_code(name):
    expected = json.loads((DATA / "v10" / "decisions.json").read_text())[name]
    live = stc.Controller.load(DATA / "v10" / f"{name.replace(' ', '_')}.pt", **CODE_OF_VERSION_10[name]).start()
    for reading, order in zip(expected["readings"], expected["orders"], strict=True):
        assert [part.item() for part in live(reading, **expected["given"])] == pytest.approx(order, abs=1e-3)


def test_a_version_10_learner_opens_whole():
    learner = stc.Learner.load(DATA / "v10" / "band.pt")
    assert (len(learner.transitions), learner.task.message_budget) == (149, (8, 100))
    assert (learner.task.band.tolist(), learner.task.input_price.tolist()) == ([[42, 48]], [1e-4])


def served_on(version, folder, monkeypatch):
    """Return the commands at each step after a restart from a fixture, and those that its own release sent."""
    steps = json.loads((DATA / version / "decisions.json").read_text())["service"]["steps"]
    monkeypatch.setattr(gateway, "time", SimpleNamespace(time=lambda: now, monotonic=lambda: now))
    now, state, found = steps[0][0], shutil.copy(DATA / version / "service.pt", folder), []
    dispatcher = Dispatcher(DATA / "v10" / "distilled.pt", dt=600, state=state)
    served = gateway.Gateway(dispatcher, DATA / version / "devices.toml", 600)
    for _, reading, _ in steps:
        served.hear("shed/state", b"%g" % reading, retained=False)
        now += 600
        found.append([payload.decode() for _, payload in served.commands()])
    assert dispatcher._nodes["shed"].run.first.step == 3_000_001
    return found, [commands for *_, commands in steps]


def test_a_version_10_service_goes_on_with_its_devices(tmp_path, monkeypatch):
    """It had last sent 27. Today's sends again after a restart, and under a budget that is a new decision."""
    found, expected = (
        [int(each) for step in steps for each in step] for steps in served_on("v10", tmp_path, monkeypatch)
    )
    assert (found[0], found[-1]) == (pytest.approx(27, abs=1), pytest.approx(expected[-1], abs=3))


def test_a_version_11_service_goes_on_with_its_devices(tmp_path, monkeypatch):
    found, expected = served_on("v11", tmp_path, monkeypatch)
    assert found == expected


def test_version_11_knows_its_equations_and_its_devices():
    code, expected = (
        CODE_OF_VERSION_10["own code"],
        json.loads((DATA / "v11" / "decisions.json").read_text())["own code"],
    )
    controller = stc.Controller.load(DATA / "v11" / "own_code.pt", **code)
    assert [part.item() for part in controller(expected["state"])] == pytest.approx(expected["order"], abs=1e-3)
    idle = Dispatcher(controller)
    idle.of_devices = remembered_devices(DATA / "v11" / "service.pt")
    assert gateway.Gateway(idle, None, 600).parting_commands() == [("shed/set", b"20")]


@pytest.mark.parametrize("name", ["learner", "distilled", "route"])
def test_version_12_keeps_its_decisions(name):
    expected = json.loads((DATA / "v12" / "decisions.json").read_text())[name]
    live = stc.Controller.load(DATA / "v12" / f"{name}.pt").start()
    for reading, order in zip(expected["readings"], expected["orders"], strict=True):
        assert [part.item() for part in live(reading)] == pytest.approx(order, abs=1e-3)


def test_a_version_12_learner_opens_whole():
    learner = stc.Learner.load(DATA / "v12" / "learner.pt")
    assert (len(learner.transitions), len(learner.history), learner.task.loss) == (120, 2, 0.1)


def test_version_13_keeps_its_decisions_its_fitted_parameters_and_its_best_episode():
    expected = json.loads((DATA / "v13" / "decisions.json").read_text())
    learner = stc.Learner.load(DATA / "v13" / "learner.pt", prior_mean=Kettle())
    live = learner.controller.start()
    for reading, order in zip(expected["readings"], expected["orders"], strict=True):
        assert [part.item() for part in live(reading)] == pytest.approx(order, abs=1e-3)
    assert [part.item() for part in learner.model.fitted_parameters["heating"]] == expected["heating"]
    assert (len(learner.transitions), learner.pack()["proven"]["rate"] > 0) == (80, True)


def test_version_14_keeps_its_decisions_and_each_inputs_dead_time():
    expected = json.loads((DATA / "v14" / "decisions.json").read_text())
    controller = stc.Controller.load(DATA / "v14" / "learner.pt")
    live = controller.start()
    for reading, (input, hold) in zip(expected["readings"], expected["orders"], strict=True):
        assert [part.tolist() for part in live(reading)] == [pytest.approx(input, abs=1e-3), hold]
    assert stc.Learner.load(DATA / "v14" / "learner.pt").observer.dead_times == (1, 4)


def test_a_version_14_run_goes_on_from_the_middle_of_its_pieces():
    expected = json.loads((DATA / "v14" / "pieces.json").read_text())
    live = stc.Controller.load(DATA / "v14" / "pieces.pt", prior_mean=heater_step).start()
    live.load_state_dict(torch.load(DATA / "v14" / "run.pt"))
    inputs, hold = live([36.0], elapsed=6)
    assert (inputs[:, 0].tolist(), int(hold)) == (pytest.approx(expected["inputs"], abs=1e-3), expected["hold"])


def test_a_version_6_learner_opens_whole_after_an_adaptation():
    learner = stc.Learner.load(DATA / "v6" / "learner.pt")
    assert (len(learner.transitions), learner.task.disturbance_names, learner.task.move_cost.item()) == (
        149,
        ("air",),
        2e-3,
    )
    assert learner.forecast([[45]], [[26]], disturbances=[[20]]).mean.item() == pytest.approx(45, abs=0.05)


def test_version_7_keeps_its_decisions_and_its_runs(tmp_path):
    expected, controller = json.loads((DATA / "v7" / "decisions.json").read_text()), DATA / "v7" / "distilled.pt"
    live = stc.Controller.load(controller).start()
    live.load_state_dict(torch.load(DATA / "v7" / "run.pt", weights_only=True))
    assert len(live.log) == expected["logged"]
    for reading, (input, hold) in zip(expected["readings"], expected["orders"], strict=True):
        assert [part.item() for part in live([reading], elapsed=5)] == [pytest.approx(input, abs=1e-4), hold]

    dispatcher = Dispatcher(stc.Controller.load(controller), state=shutil.copy(DATA / "v7" / "service.pt", tmp_path))
    for plant, (reading, order) in expected["served"].items():
        found = json.loads(dispatcher.answer(plant, json.dumps(reading).encode()))
        assert found == {key: pytest.approx(value, abs=1e-4) for key, value in order.items()}
    assert len(stc.Learner.load(DATA / "v7" / "learner.pt").transitions) == 149


def test_an_older_controller_fails_safe():
    controller = stc.Controller.load(DATA / "v4" / "distilled.pt")
    live = controller.start()
    inputs = [live([reading])[0].item() for reading in [20.0] + [float("nan")] * 12]
    assert live.status == "sensor_fault"
    assert inputs[-1] == pytest.approx(controller.planned_target()[1].item())


def test_a_state_dict_of_version_2_loads(controller, model):
    saved = torch.load(DATA / "v2" / "state_dict.pt", weights_only=True)
    both = torch.nn.ModuleDict({"controller": copy.deepcopy(controller), "model": copy.deepcopy(model)})
    both.load_state_dict(saved["state_dict"])
    weights = saved["state_dict"]["controller.value.remainder.weights"]
    assert torch.equal(both["controller"].value.remainder.weights, weights)
    assert stc.simulate(stc.plants.Pendulum(), both["controller"]).late_error() < 0.05
    torch.testing.assert_close(both["model"](saved["states"], [0.5]).mean, saved["predictions"])


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a file ran code",)


def flipped(data):
    index = data.index(b"torch_stc")
    return data[:index] + b"T" + data[index + 1 :]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_bytes(flipped(path.read_bytes())), "damaged"),
        (lambda path: path.write_bytes(pickle.dumps(Trap())), "not a torch_stc file"),
        (lambda path: torch.save(Trap(), path), "not a torch_stc file"),
        (lambda path: torch.save({"weight": torch.ones(2)}, path), "not a torch_stc file"),
        (lambda path: torch.save(torch.load(path) | {"version": 99}, path), "upgrade torch_stc"),
        (lambda path: torch.save(torch.load(path) | {"task": {}}, path), "missing or malformed"),
        (lambda path: stc.Controller.load(path).save(path), "holds a controller"),
    ],
)
def test_a_bad_file_gets_a_clear_error(spoil, message, tmp_path):
    path = tmp_path / "learner.pt"
    path.write_bytes((DATA / "v1" / "learner.pt").read_bytes())
    spoil(path)
    with pytest.raises(ValueError, match=message):
        stc.Learner.load(path)


def test_a_failed_save_leaves_the_old_file(task, tmp_path, monkeypatch):
    path = tmp_path / "learner.pt"
    stc.Learner(task).save(path)
    before = path.read_bytes()

    def fill_the_disk(content, file):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="disk full"):
        stc.Learner(task).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before


def test_a_checkpoint_keeps_data_that_it_did_not_load(task, tmp_path):
    old = (DATA / "v1" / "learner.pt").read_bytes()
    (tmp_path / "rig.pt").write_bytes(old)
    with pytest.warns(stc.RunWarning, match="kept as rig.kept-1.pt"), pytest.raises(OSError, match="unplugged"):
        stc.Learner(task).learn(Failing(0, OSError("unplugged")), checkpoint=tmp_path / "rig.pt", **SHORT)
    assert (tmp_path / "rig.kept-1.pt").read_bytes() == old


def test_odd_history_loads_or_leaves_the_old_file(task, tmp_path):
    learner, path = stc.Learner(task), tmp_path / "learner.pt"
    learner.history.append({"mine": np.float64(1.5)})
    learner.save(path)
    learner.history.append({"mine": object()})
    with pytest.raises(TypeError, match="no file was changed"):
        learner.save(path)
    assert stc.Learner.load(path).history == [{"mine": 1.5}]


def test_a_files_mode_stays(task, tmp_path):
    (tmp_path / "secret.pt").touch(0o600)
    stc.Learner(task).save(tmp_path / "secret.pt")
    assert (tmp_path / "secret.pt").stat().st_mode & 0o777 == 0o600


def test_torchs_own_settings_for_files_change_nothing(controller, controllers, tmp_path):
    config = pytest.importorskip("torch.utils.serialization").config
    with config.patch({"save.compute_crc32": False}):
        controller.save(tmp_path / "unchecked.pt")
        state = controller.state_dict()
    with config.patch({"load.mmap": True}):
        assert same_decisions(stc.Controller.load(tmp_path / "unchecked.pt"), controller)
        other = copy.deepcopy(controllers["multiscale"])
        other.load_state_dict(state)
    assert same_decisions(other, controller)
