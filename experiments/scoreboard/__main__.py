"""Run the benchmarks, and print each figure that has slipped from the committed one. It then exits with 1."""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tqdm import tqdm

from ..support.common import quietly, save
from . import committed, trials
from .figures import Table, changes


def parser():
    options = argparse.ArgumentParser("python -m experiments.scoreboard", description=__doc__)
    options.add_argument("parts", nargs="*", metavar="PART", help=f"default: all of {', '.join(committed.PARTS)}")
    options.add_argument("--cases", nargs="+", metavar="CASE", help="only those whose name contains one of these")
    options.add_argument("--seeds", nargs="+", type=int, help="other seeds, which nothing is compared with")
    options.add_argument("--logs", type=Path, metavar="FOLDER", help="of the real logs")
    options.add_argument("--jobs", type=int, default=-1, help="processes, each on one core; default: all cores")
    options.add_argument("--output", type=Path, default=Path("output"), help="the folder for what is measured")
    options.add_argument("--retune", action="store_true", help="tune the rivals again, as after a plant has changed")
    instead = options.add_mutually_exclusive_group()
    instead.add_argument("--accept", action="store_true", help="commit to what was measured last, and run nothing")
    instead.add_argument("--pictures", action="store_true", help="draw the manual's pictures, and measure nothing")
    return options


def chosen_benchmarks(name, options):
    for benchmark in committed.part(name).BENCHMARKS:
        cases = [case for case in benchmark.cases if any(word in case for word in options.cases or [""])]
        if cases and (missing := benchmark.missing(options.logs)):
            print(f"{name}: left out {', '.join(cases)}, for lack of {missing}")
        elif cases:
            yield benchmark._replace(cases=cases, seeds=options.seeds or benchmark.seeds)


def measure(options, scratch, rivals):
    """Return each part's figures, and print its tables."""
    parts = {name: list(chosen_benchmarks(name, options)) for name in options.parts}
    count = sum(len(each.cases) * len(each.seeds) for benchmarks in parts.values() for each in benchmarks)
    found, seconds = {}, Counter()
    results = trials.run(parts, scratch, options.logs, rivals, options.jobs)
    for name, rows, taken in tqdm(results, total=count, unit="trial", mininterval=10):
        seconds[name] += taken
        for table, label, values in rows:
            cells = found.setdefault(name, {}).setdefault(table, {}).setdefault(label, {})
            for heading, value in values.items():
                cells.setdefault(heading, []).append(value)
    for name, tables in found.items():
        print(f"\n# {name}, {seconds[name]:.0f} s of one core")
        for table, rows in tables.items():
            print(f"\n{Table.by_name[table].markdown(rows)}")
    return found


def report(found):
    """Print what has changed, and return whether anything slipped."""
    figures = committed.read(committed.FIGURES)
    changed = [change for name, tables in found.items() for change in changes(figures.get(name, {}), tables)]
    for title, slipped in (("Better", False), ("Slipped", True)):
        lines = [change.text for change in changed if change.slipped == slipped]
        print(f"\n{title}:" + ("".join(f"\n  {line}" for line in lines) or " nothing"))
    return any(change.slipped for change in changed)


def accept(measured, names):
    """Replace the committed figures of some parts by those that were measured, and write the manual's tables."""
    figures = committed.read(committed.FIGURES)
    for name in set(names) & set(measured["figures"]):
        for table, rows in measured["figures"][name].items():
            for label, cells in rows.items():
                figures.setdefault(name, {}).setdefault(table, {}).setdefault(label, {}).update(cells)
    figures = {name: figures[name] for name in committed.PARTS if name in figures}
    committed.write(committed.FIGURES, figures)
    committed.write(committed.RIVALS, dict(sorted((committed.read(committed.RIVALS) | measured["rivals"]).items())))
    committed.MANUAL.write_text(committed.manual(figures), encoding="utf-8")


def draw(options, trial):
    for module in map(committed.part, options.parts):
        with quietly():
            pictures = dict(module.pictures(trial)) if hasattr(module, "pictures") else {}
        for name, figure in pictures.items():
            save(figure, options.output, name)


def main():
    options = parser().parse_args()
    if unknown := set(options.parts) - set(committed.PARTS):
        sys.exit(f"there is no part {', '.join(sorted(unknown))}; choose from {', '.join(committed.PARTS)}")
    options.parts = options.parts or committed.PARTS
    last = options.output / "scoreboard.json"
    if options.accept:
        if not last.exists():
            sys.exit(f"{last} does not exist; run the scoreboard first")
        return accept(committed.read(last), options.parts)

    rivals = {} if options.retune else committed.read(committed.RIVALS)
    with tempfile.TemporaryDirectory() as scratch:
        if options.pictures:
            return draw(options, trials.Trial("", 100, Path(scratch), options.logs, rivals))
        found = measure(options, Path(scratch), rivals)
    if not found:
        sys.exit("nothing was measured; check --cases and --logs")
    if options.seeds:
        return None
    options.output.mkdir(parents=True, exist_ok=True)
    committed.write(last, {"figures": found, "rivals": rivals})
    return sys.exit(1) if report(found) else None


if __name__ == "__main__":
    main()
