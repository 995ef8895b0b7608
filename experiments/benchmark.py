"""Time everyday work, a fleet, learning and deciding by size, and moment matching."""

import argparse
import importlib.util
import multiprocessing
import platform
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

import torch_stc as stc

from .support import burst, fleet, side_by_side, waiting
from .support.common import peak_gigabytes, print_header, print_row

PARTS = ("everyday", "rival", "fleet", "sizes", "checks", "moments")
BATCHES, CALLED, STEPS = (1, 10, 100, 1000), 200, 10
TORCHRL_BATCHES = (1, 2, 4, 8, 16, 32)


def pendulum(x, u):
    return x + 0.2 * torch.stack([x[:, 1], x[:, 0].sin() - x[:, 1] + u[:, 0]], 1)


def two_pendulums(x, u):
    """Four states and two inputs: the pendulums pull at each other."""
    pull = 0.3 * (x[:, 2:3] - x[:, :1]).sin()
    return torch.cat([pendulum(x[:, :2], u[:, :1] + pull), pendulum(x[:, 2:], u[:, 1:] - pull)], 1)


def problem(n, count, pairs, device):
    """Return transitions, and the states and inputs to roll out. 1,331 pendulum pairs are the paper's grid."""
    random, p = np.random.default_rng(0), n // 2
    points, queries = (torch.as_tensor(random.uniform(-1.5, 1.5, (size, n + p))) for size in (count, pairs))
    if n == 2:
        axis = torch.linspace(-1.5, 1.5, 11, dtype=torch.float64)
        queries = torch.cartesian_prod(axis, axis, torch.linspace(-1.5, 1.5, pairs // 121, dtype=torch.float64))
    x, u = points.to(device).split([n, p], 1)
    return stc.Transitions(x, u, (pendulum if n == 2 else two_pendulums)(x, u)), *queries.to(device).split([n, p], 1)


def clock(device):
    if torch.device(device).type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def seconds(call, device, repeats=5):
    """Return the least of a few timings, after a warm-up."""
    times = []
    for _ in range(repeats + 1):
        start = clock(device)
        call()
        times.append(clock(device) - start)
    return min(times[1:])


def time_rollout(n, count, pairs, device):
    """Return seconds to fit, seconds to roll out, and the peak memory of a process that did nothing else."""
    data, state, input = problem(n, count, pairs, device)
    start = clock(device)
    model = stc.GPDynamics.fit(data)
    return clock(device) - start, seconds(lambda: model.rollout(state, input, STEPS), device), peak_gigabytes(device)


def time_closed_form(n, device):
    """Return seconds per query, and how far the default path's covariances are from it after ten steps."""
    data, state, input = problem(n, 300, 1331, device)
    model, state, input = stc.GPDynamics.fit(data), state[::11], input[::11]
    exact, fast = (model.rollout(state, input, STEPS, **options) for options in ({"tolerance": 0}, {}))
    scale = exact.variance.sqrt()
    error = ((fast.covariance - exact.covariance) / scale[..., None] / scale[..., None, :]).abs().max()
    belief = stc.Gaussian(exact.mean[:, 4], exact.covariance[:, 4])
    return seconds(lambda: model.propagate(belief, input, tolerance=0), device, 2) / len(state), float(error)


def time_torchrl(n, device):
    """Return seconds per query at the best batch size, and that size."""
    from tensordict import TensorDict
    from torchrl.modules import GPWorldModel

    torch.set_default_dtype(torch.float64)
    data, state, input = problem(n, 300, 1331, device)
    model, p = GPWorldModel(n, n // 2).to(device), n // 2
    columns = {"observation": data.states, "action": data.inputs, ("next", "observation"): data.next_states}
    model.fit(TensorDict(columns, [len(data)]))

    def per_query(size):
        query = {
            ("observation", "mean"): state[:size],
            ("observation", "var"): 1e-4 * torch.eye(n, device=device).expand(size, n, n),
            ("action", "mean"): input[:size],
            ("action", "var"): state.new_zeros(size, p, p),
            ("action", "cross_covariance"): state.new_zeros(size, n, p),
        }
        with torch.no_grad():
            return seconds(lambda: model.uncertain_forward(TensorDict(query, [size])), device, 3) / size

    return min((per_query(size), size) for size in TORCHRL_BATCHES if size * n <= 64)


def alone(function, *arguments):
    """Run a measurement in a fresh process, so that none inherits another's memory or settings."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def hardware(device):
    if torch.device(device).type == "cuda":
        return torch.cuda.get_device_name(device)
    lines = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return f"{next(names, platform.processor())}, {torch.get_num_threads()} threads"


def report_fleet(minutes):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        alone(fleet.save_controllers, folder)
        print_header("Plants in the batch", "Operations", "Reads to the host", "On the CPU")
        for count in BATCHES:
            launches, reads, seconds = alone(fleet.operations, folder, count)
            print_row(f"{count:,}", f"{launches:,}", reads, f"{1e3 * seconds:.1f} ms")
        together, apart = alone(fleet.call_seconds, folder / "searching.pt", CALLED)
        print(f"\n{CALLED} plants: {1e3 * together:.0f} ms in one call, {apart / together:.0f} times as long apart")
        latency, busy, gigabytes, writing = alone(fleet.steady_traffic, folder, minutes)
    print(f"\n{fleet.PLANTS:,} plants for {minutes} minutes: 99% within {1e3 * latency:.0f} ms, at work for {busy:.0%}")
    print("gigabytes after each minute:", " ".join(f"{each:.2f}" for each in gigabytes))
    print(f"one write of their state takes {writing:.2f} s")


def report_rival():
    if not importlib.util.find_spec("do_mpc"):
        print("do-mpc is left out: install the benchmark extra to time it")
        return
    one, every = alone(fleet.do_mpc_seconds)
    print(f"\ndo-mpc: {1e3 * one:.1f} ms for one decision, and {every:.2f} s for {burst.PLANTS}")


def report_moments(device):
    peers = {n: alone(time_torchrl, n, device) for n in (2, 4)} if importlib.util.find_spec("torchrl") else {}
    if not peers:
        print("TorchRL is left out: install the benchmark extra to time it")

    timings = {n: alone(time_rollout, n, 300, 1331, device) for n in (2, 4)}
    print_header("Plant", "`rollout`", "Closed form", "Difference", "TorchRL", "TorchRL ÷ `rollout`")
    for n, (_, rollout, _) in timings.items():
        fast, (closed, error) = rollout / 1331 / STEPS, alone(time_closed_form, n, device)
        peer = [f"{1e6 * peers[n][0]:,.0f} µs (batch {peers[n][1]})", f"{peers[n][0] / fast:,.0f}×"] if peers else "––"
        print_row(f"{n} states", f"{1e6 * fast:.1f} µs", f"{1e6 * closed:,.0f} µs", f"{error:.0e}", *peer)

    print_header("States", "Transitions", "Pairs", "Fit", "Rollout", "Growth", "Peak memory")
    for n, count, pairs in ((2, 300, 1331), (2, 3000, 1331), (2, 300, 13310), (4, 300, 1331)):
        fit, rollout, memory = (
            timings[n] if (count, pairs) == (300, 1331) else alone(time_rollout, n, count, pairs, device)
        )
        cells = f"{fit:.1f} s", f"{rollout:.2f} s", f"{rollout / timings[n][1]:.1f}×", f"{memory:.2f} GB"
        print_row(n, f"{count:,}", f"{pairs:,}", *cells)


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--device", default="cpu", help="for the sizes and the moments")
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments.add_argument("--repeats", type=int, default=2, help="of the everyday timings")
    arguments.add_argument("--beside", metavar="COMMIT", help="also run those on this commit, in turn")
    arguments.add_argument("--minutes", type=int, default=60, help="of the fleet's simulated traffic")
    options = arguments.parse_args()
    print(f"{hardware(options.device)}; torch {torch.__version__}")
    reports = (
        lambda: side_by_side.report(options.repeats, options.beside),
        report_rival,
        lambda: report_fleet(options.minutes),
        lambda: waiting.report(alone, options.device),
        lambda: waiting.report_checks(alone),
        lambda: report_moments(options.device),
    )
    for part in options.parts:
        reports[PARTS.index(part)]()


if __name__ == "__main__":
    main()
