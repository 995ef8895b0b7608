import os

import joblib
import numpy as np
import pandas
import pytest
import torch
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import torch_stc as stc
from tests.helpers import QUICK, Failing, nominal_pendulum, pendulum_step

OPTIONS = {"message_costs": [1.0, 0.01], "seeds": [0, 1], "episodes": 2, "steps": 24, "progress": False}
PLANT = stc.plants.Pendulum(noise=0.01)
TASK = PLANT.task(max_hold=4)


def sweep(plant=PLANT, **changes):
    return stc.sweep(plant, TASK, planner=QUICK, **OPTIONS | changes)


def first_seed(seed):
    """Return what the learner with this seed first passes to ``reseed``."""
    return int(torch.randint(2**31, (), generator=torch.Generator().manual_seed(seed)))


def unlucky(fault):
    class Unlucky(stc.plants.Pendulum):
        def reseed(self, seed, cursed=first_seed(1)):  # noqa: B008
            if seed == cursed:
                fault()
            super().reseed(seed)

    return Unlucky(noise=0.01)


@pytest.fixture(scope="module")
def result():
    return sweep()


def test_records_are_ordered_and_load_into_pandas(result):
    table = pandas.DataFrame(result.records)
    assert table[["message_cost", "seed"]].to_numpy().tolist() == [[0.01, 0], [0.01, 1], [1, 0], [1, 1]]
    assert table.total.tolist() == (table.state_cost + table.message_cost * table.messages).tolist()
    assert [(row["hold"], row["messages"]) for row in result.periodic] == [(1, 24), (2, 12), (3, 8), (4, 6)]


def test_the_controller_behind_a_point_repeats_it(result):
    run = stc.simulate(PLANT, result.controller(1.0, 1), steps=24, seed=1)
    assert run.state_cost() == pytest.approx(result.records[3]["state_cost"], rel=1e-6)
    with pytest.raises(ValueError, match="no point"):
        result.controller(0.5, 1)


@pytest.mark.slow
def test_processes_give_the_same_records(result):
    assert sweep(n_jobs=2).records == result.records


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_records(result):
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        assert sweep(n_jobs=-1).records == result.records


def thread_counts():
    return [torch.get_num_threads(), *(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")]


def test_runs_use_one_thread_and_give_the_others_back():
    class Counting(stc.plants.Pendulum):
        def reset(self, state=None):
            raise RuntimeError(f"{max(thread_counts())} threads")

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        counts = thread_counts()
        with pytest.warns(stc.RunWarning, match="1 threads"):
            sweep(Counting())
        assert thread_counts() == counts
    finally:
        torch.set_num_threads(before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "n_jobs", "message"), [(lambda: 1 / 0, 1, "ZeroDivisionError"), (lambda: os._exit(1), 2, "worker died")]
)
def test_one_failed_run_loses_no_other(result, fault, n_jobs, message):
    with pytest.warns(stc.RunWarning, match=f"1 of 2 runs failed.*{message}"):
        partial = sweep(unlucky(fault), message_costs=[1.0], n_jobs=n_jobs)
    assert partial.records[0] == result.records[2]
    assert "failed runs: 1" in partial.plot().axes[0].get_title()
    with pytest.raises(ValueError, match=message):
        partial.controller(1.0, 1)


@pytest.mark.slow
def test_an_interrupted_sweep_resumes(result, tmp_path):
    presses = [KeyboardInterrupt()]

    def press_once():
        if presses:
            raise presses.pop()

    options = {"message_costs": [1.0], "folder": tmp_path / "runs"}
    with pytest.raises(KeyboardInterrupt):
        sweep(unlucky(press_once), **options)
    (done,) = (tmp_path / "runs").iterdir()
    written = done.stat().st_mtime_ns
    assert sweep(unlucky(press_once), **options).records == result.records[2:]
    assert done.stat().st_mtime_ns == written
    assert len(stc.Learner.load(done).history) == 2

    with pytest.raises(ValueError, match="differs in its episodes"):
        sweep(unlucky(press_once), episodes=3, **options)
    done.write_bytes(b"half")
    with pytest.warns(stc.RunWarning, match="runs again"):
        assert sweep(unlucky(press_once), **options).records == result.records[2:]


@pytest.mark.parametrize(
    "change", [{"message_costs": []}, {"message_costs": [-1]}, {"seeds": 3}, {"n_jobs": 0}, {"device": "nowhere"}]
)
def test_bad_input_fails_at_once(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        sweep(Failing(0, KeyboardInterrupt()), **change)


def test_a_sweep_as_a_table(result):
    assert result.to_pandas()[["message_cost", "seed", "total"]].to_dict("records") == [
        {key: record[key] for key in ("message_cost", "seed", "total")} for record in result.records
    ]


@pytest.mark.slow
def test_it_varies_any_option_of_the_task_and_the_learner(tmp_path):
    vary = {"max_hold": [2, 6], "prior_mean": {"none": "linear", "$own/../": nominal_pendulum}}
    options = {"message_costs": None, "seeds": [0], "episodes": 1, "folder": tmp_path}
    result = sweep(vary=vary, **options)
    table = result.to_pandas()
    assert table[["max_hold", "prior_mean"]].to_numpy().tolist() == [[h, p] for h in (2, 6) for p in vary["prior_mean"]]
    assert table.messages[1] >= 12 > table.messages[3]
    learner = result.learner(max_hold=6, prior_mean="$own/../")
    assert (learner.task.max_hold, learner.model.prior_mean) == (6, nominal_pendulum)
    assert len(result.plot().legends[0].texts) == 5
    assert sweep(vary=vary, **options).records == result.records
    with pytest.raises(ValueError, match="more than one point"):
        result.learner(max_hold=6)
    with pytest.raises(ValueError, match="another function"):
        sweep(vary=vary | {"prior_mean": {"$own/../": pendulum_step}}, **options)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"max_hold": [3, 0]}, "max_hold must be"),
        ({"hold": [3]}, "names 'hold'"),
        ({"prior_mean": "zero"}, "at least one value"),
        ({"cost": [lambda e: e.sum(-1), lambda e: e.sum(-1)]}, "different names"),
        ({"episodes": [0]}, "episodes must be"),
    ],
)
def test_a_bad_variant_is_refused_before_any_run(vary, message):
    with pytest.raises(ValueError, match=message):
        sweep(Failing(0, AssertionError), vary=vary)


def lag(gain, noise=0.0):
    random = np.random.default_rng()
    return stc.plants.from_numpy(lambda x, u: 0.9 * x + gain * u + random.normal(0, noise, 1))


@pytest.mark.parametrize(("noise", "other_gain"), [(0, 0.2001), (0.002, 0.3)])
def test_a_folder_knows_its_plant_by_how_it_behaves(tmp_path, noise, other_gain):
    task = stc.Task([(-1, 1)], [(-1, 1)], initial_state=[0.5], max_hold=2)
    options = {"seeds": [0], "episodes": 1, "steps": 24, "planner": QUICK, "progress": False, "folder": tmp_path}
    first = stc.sweep(lag(0.2, noise), task, **options)
    assert stc.sweep(lag(0.2, noise), task, **options).records == first.records
    with pytest.raises(ValueError, match="differs in its plant"):
        stc.sweep(lag(other_gain, noise), task, **options)
