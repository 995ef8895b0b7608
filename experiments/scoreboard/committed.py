"""The committed figures, and the manual's tables, which are written from them."""

import importlib
import json
import re
from pathlib import Path

from .figures import Table

# The modules of ``experiments``. Each has ``BENCHMARKS``, and may have ``pictures``.
PARTS = (
    "zoo",
    "stores",
    "trust",
    "verdicts",
    "hard",
    "packets",
    "poles",
    "field",
    "rigs",
    "ageing",
    "room",
    "devices",
    "office",
    "research",
    "compare",
    "limits",
    "paper",
    "models",
    "options",
    "logs",
)
FIGURES, RIVALS = (Path(__file__).with_name(name) for name in ("figures.json", "rivals.json"))
MANUAL = Path(__file__).parents[2] / "docs" / "results.md"
MARKED_TABLE = re.compile(r"^(<!-- scoreboard: (.+) -->\n\n)(?:\|.*\n)*", re.M)


def part(name):
    return importlib.import_module(f"experiments.{name}")


def read(path):
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write(path, content):
    """Write JSON with each list on one line, so that a diff shows one figure to a line."""
    text = json.dumps(content, indent=1, ensure_ascii=False)
    text = re.sub(r"\[\n\s*([^][]*?)\n\s*]", lambda found: "[" + " ".join(found[1].split()) + "]", text)
    path.write_text(text + "\n", encoding="utf-8")


def manual(figures):
    """Return the page of results with each marked table written from the figures of all parts."""
    for name in PARTS:
        part(name)  # It defines its tables.

    def table(marked):
        rows = {label: cells for tables in figures.values() for label, cells in tables.get(marked[2], {}).items()}
        return marked[1] + Table.by_name[marked[2]].markdown(rows) + "\n"

    return MARKED_TABLE.sub(table, MANUAL.read_text(encoding="utf-8"))
