"""The manual's examples run, its reference is complete, and its links lead somewhere."""

import contextlib
import inspect
import re
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.support.homes import Den
from tests.deployment.mqtt.home import Home
from tests.deployment.mqtt.test_devices_on_a_broker import STEP, Bridge
from tests.deployment.mqtt.test_service import HOST, Site
from tests.deployment.mqtt.zigbee import OUTDOORS, ROOMS, Valve, write_export
from tests.helpers import QUICK, hasty_distilling, needs, total
from torch_stc.distillation import imitation

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, start="", end=None):
    """Return a page's blocks of Python, from one title to another."""
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(r"^```python\n(.*?)^```", text[text.index(start) : end and text.index(end)], re.M | re.S)


def run(blocks, **names):
    for block in blocks:
        exec(block, names)
    return names


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_readme():
    result = run(examples("README.md"))["run"]
    assert result.messages <= 25
    assert result.late_error() < 0.01
    assert Path("run.png").exists()


@pytest.mark.slow
def test_the_tutorial(monkeypatch):
    evaluate = stc.evaluate
    monkeypatch.setattr(stc, "evaluate", lambda *given, **options: evaluate(*given, **options | {"runs": 4}))
    names = run(examples("docs/tutorial.md"))
    assert names["run"].messages < names["periodic"].messages
    assert names["run"].state_cost() < names["periodic"].state_cost()
    assert names["resting_current"].item() == pytest.approx(800, abs=0.5)
    assert sorted(names["poles"].tolist()) == pytest.approx([0.851, 1.176], abs=2e-3)
    assert sorted(path.stem for path in Path().glob("*.png")) == ["learning", "runs", "starts"]


@pytest.mark.slow
def test_the_paper():
    assert run(examples("docs/paper.md"))["run"].late_error() < 0.35


class Daq:
    """The driver of a simulated furnace."""

    kelvin, watts = 700.0, 0.0

    def bring_to(self, kelvin):
        self.kelvin = kelvin

    def write_watts(self, watts):
        self.watts = watts

    def wait_for_next_sample(self):
        self.kelvin += (self.watts - 2e-9 * (self.kelvin**4 - 293.0**4)) / 50

    def read_kelvin(self):
        return self.kelvin


@pytest.mark.slow
def test_your_own_plant(monkeypatch):
    daq, rows = Daq(), ["time,kelvin,watts"]
    for step, watts in enumerate(np.random.default_rng(0).uniform(0, 3000, 60)):
        rows.append(f"{10 * step},{daq.kelvin},{watts}")
        daq.write_watts(watts)
        daq.wait_for_next_sample()
    Path("furnace.csv").write_text("\n".join(rows))
    learn = stc.Learner.learn

    def briefly(self, plant, *, episodes, **options):
        return learn(self, plant, episodes=min(episodes, 2), **options)

    monkeypatch.setattr(stc.Learner, "learn", briefly)
    names = run(examples("docs/own-plant.md", end="## Keep inside"), daq=daq)
    assert daq.watts == 0
    for controller in (names["controller"], names["learner"].controller):
        assert stc.simulate(names["Furnace"](), controller).late_error() < 0.05


@pytest.mark.slow
def test_real_sensors():
    names = run(examples("docs/rigs.md", end="## Learn from few"))
    assert (names["live"].status, names["power"].item()) == ("sensor_fault", pytest.approx(48, abs=5))
    assert names["run"].messages <= 12
    assert (names["run"].states[100:] - 50).abs().mean() < 0.3
    assert names["ahead"].mean.shape == (10, 1)


@pytest.mark.slow
def test_before_you_switch_on(monkeypatch):
    evaluate = stc.evaluate
    monkeypatch.setattr(stc, "evaluate", lambda *given, **options: evaluate(*given, **options | {"runs": 3}))
    names = run(examples("docs/validation.md"))
    page = names["page"]
    assert names["evaluation"].settled_share == 1
    assert page.trusted
    shown = re.search(r"^```text\n(.*?)\n```", (ROOT / "docs/validation.md").read_text(encoding="utf-8"), re.M | re.S)[
        1
    ]
    assert re.findall("[A-Za-z]+", shown) == re.findall("[A-Za-z]+", str(page))


@pytest.mark.slow
def test_learning_in_service():
    names = run(examples("docs/rigs.md", "## Learn from few"), stc=stc)
    assert sum(episode["messages"] for episode in names["learner"].history) < 160
    assert names["learner"].adaptation.taken
    assert names["live"].status == "ok"
    assert names["reading"] == pytest.approx([53], abs=0.6)


@needs("mosquitto")
@pytest.mark.slow
def test_weather(tmp_path):
    from paho.mqtt import publish

    names = run(examples("docs/room.md", end="## A band and"))
    week = names["week"]
    assert week.messages < 100
    assert (week.states - week.setpoints).square().mean().sqrt() < 0.4
    assert Path("week.png").exists()
    assert names["verdict"].trusted
    assert total(names["ours"]) < total(names["theirs"])

    payloads = re.findall(r"^```json\n(.*?)^```", (ROOT / "docs/room.md").read_text(encoding="utf-8"), re.M | re.S)
    with contextlib.ExitStack() as stack:
        site = Site(tmp_path, stack)
        site.broker()
        for topic, payload in zip(("schedule", "forecast"), payloads, strict=True):
            publish.single(f"hall/ovens/{topic}", payload, 1, True, hostname=HOST, port=site.port)
        site.serve(stc.Learner.load("room.pt"), "--dt", 600)
        assert site.node("study")(torch.tensor([17.0]))[0][0] > 0.4
        assert not re.search("skipped|no forecast", site.said("service"))


@needs("mosquitto")
@pytest.mark.slow
def test_a_home_from_its_export_to_three_valves_through_a_restart(tmp_path, monkeypatch):
    write_export(Path("history.csv"))
    run(examples("docs/home.md"))
    page = (ROOT / "docs/home.md").read_text(encoding="utf-8")
    den = re.search(r"^```toml\n(.*?)^```", page, re.M | re.S)[1]
    text = "".join(den.replace("den", name).replace("Den", name.title()) for name in ROOMS)
    Path("devices.toml").write_text(text)
    valves = {name: Valve(name, Den(seed + 10), power) for seed, (name, power) in enumerate(ROOMS.items())}

    with contextlib.ExitStack() as stack:
        site = Site(tmp_path, stack)
        site.broker()
        bridge = Bridge(site, valves.values(), OUTDOORS)

        def serve(steps):
            service = site.serve(tmp_path / "rooms", "--dt", STEP, "--devices", tmp_path / "devices.toml")
            bridge.run(steps), service.kill(), service.wait()

        serve(50), serve(70)
        assert "resumed the runs of 3 plants" in site.said("service")
        assert not re.search("ERROR|skipped|Traceback", site.said("service"))
    for valve in valves.values():
        assert np.mean(valve.plant.true[-40:]) == pytest.approx(21, abs=0.7)
        assert 0 < len(valve.commands) < valve.reports / 2

    (tmp_path / "week").mkdir()
    valve, random = Valve("den", Den(20)), np.random.default_rng(0)
    home = Home(stc.Controller.load("rooms/den.pt"), tmp_path / "week", monkeypatch, den, valve, "den")
    home.outdoors, valve.loses = OUTDOORS, lambda: random.random() < 0.1
    assert np.abs(np.subtract(home.run(7 * 144).device.plant.true, 21)).max() < 2


@pytest.mark.slow
def test_a_band_a_tariff_and_a_budget(monkeypatch):
    weeks, simulate = [], stc.simulate

    def for_two_days(*given, **options):
        weeks.append(simulate(*given, **options | {"steps": 288}))
        return weeks[-1]

    monkeypatch.setattr(stc, "simulate", for_two_days)
    names = run(examples("docs/room.md", end="## Fit") + examples("docs/room.md", "## A band and", "## A battery"))
    run(examples("docs/room.md", "## A budget"), **names)
    free, capped = weeks
    for first_dear in (102, 246):
        before, after = free.inputs[first_dear - 4 : first_dear + 4].chunk(2)
        assert before.mean() > after.mean() + 0.3
    assert free.state_cost() < 0.25 * free.bill()
    assert (capped.message_steps[6:] - capped.message_steps[:-6]).min() >= 144


@pytest.mark.slow
def test_a_battery_and_a_relay():
    names = run(examples("docs/room.md", "## A battery", "## A budget"))
    is_dear = names["euros"][:192, 0] > 0.4
    assert names["days"].total() < -6.4
    assert names["days"].inputs[is_dear].mean() < -2
    assert names["switched"].inputs[is_dear].mean() < 0.1
    assert names["switched"].states.min() > 43


@pytest.mark.slow
def test_from_equations_to_a_certificate(monkeypatch):
    sweep, evaluate = stc.sweep, stc.evaluate
    monkeypatch.setattr(
        stc, "sweep", lambda *given, **options: sweep(*given, **options | {"seeds": [0, 1]}, planner=QUICK)
    )
    monkeypatch.setattr(
        stc, "evaluate", lambda *given, **options: evaluate(*given, **options | {"runs": 40, "steps": 60})
    )
    hasty_distilling(monkeypatch)
    names = run(examples("docs/research.md", end="## How many messages"))
    assert (names["rig"].validate().trusted, names["rig"].observer.dead_time) == (True, 0)
    assert names["value"].item() == pytest.approx(1, abs=0.05)
    assert stc.simulate(names["Rig"](), names["rig"].controller).late_error() < 0.1
    assert names["angles"].abs().max() < 0.2
    assert set(names["fleet"].status) == {"ok"}
    totals = names["table"].groupby("prior_mean").total.mean()
    assert totals["equations"] < min(totals["none"], names["alone"].total())
    certified, arrived = names["certificate"].contains(names["true"].starts), names["true"].settled
    assert arrived[certified].all()
    assert certified[arrived].double().mean() > 0.5
    assert Path("certificate.png").exists()
    for controller in (names["tuned"], names["theirs"]):
        assert stc.simulate(names["plant"], controller).late_error() < 0.1


@pytest.mark.slow
def test_limits():
    assert run(examples("docs/own-plant.md", "## Keep inside"), stc=stc, np=np)["run"].breach() == 0


@pytest.mark.slow
def test_deployment(monkeypatch):
    monkeypatch.setattr(imitation, "ROUNDS", 1)
    assert run(examples("docs/deployment.md"))["run"].lost.any()
    assert sorted(path.name for path in Path("firmware").iterdir()) == [
        "pendulum.c",
        "pendulum.h",
        "pendulum_example.c",
    ]


@pytest.mark.slow
def test_the_trade_off(monkeypatch):
    sweep, smaller = stc.sweep, {"seeds": [100], "episodes": 2, "steps": 30, "planner": QUICK}
    monkeypatch.setattr(stc, "sweep", lambda *given, **options: sweep(*given, **options | smaller))
    names = run(examples("docs/research.md", "## How many messages"), stc=stc)
    assert names["table"].error.isna().all()
    assert names["table"].messages.tolist() == [record["messages"] for record in names["result"].records]


def test_every_page_with_examples_is_run():
    assert all(f'examples("docs/{page.name}"' in Path(__file__).read_text() for page in PAGES[3:] if examples(page))


def test_the_reference_has_every_name_and_only_real_members():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    entries = dict(re.findall(r"^::: torch_stc\.(\S+)\n(?:.*\n +members: \[(.*)\])?", text, re.M))
    modules = {name for name in stc.__all__ if inspect.ismodule(getattr(stc, name))}
    public = {f"{module}.{name}" for module in modules for name in getattr(stc, module).__all__} - {"plants.Plant"}
    assert (set(stc.__all__) - modules) | public <= set(entries)
    for name, members in entries.items():
        for path in (name, *(f"{name}.{member}" for member in re.findall(r"\w+", members))):
            assert inspect.getdoc(attrgetter(path)(stc)), path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / path).exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", (page.parent / path).read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
