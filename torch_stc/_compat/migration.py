"""Bring the content of a file of an earlier format version to today's form."""

from __future__ import annotations

import json
import math
from typing import Any

import torch

# Earlier versions have other keys, and keep the steps without a reading apart from the others.
RENAMED_IN, ONE_TABLE_IN = 4, 6
# Before this one, no run fell back.
FALLBACK_IN = 8
# Before this one, a run had no band, no prices and no budget.
BANDS_IN = 10
# Before this one, the gateway remembered what it had sent, and not every controller failed safe.
ACTUATORS_IN = 11
# Before this one, a search had a list of parts, and episodes had a search of their own.
ONE_SEARCH_IN = 12
# Before this one, a learner did not keep the plan of its best episode.
TRIALS_IN = 13
# Before this one, an order had one input and one window.
PIECES_IN = 14
RENAMED = {
    "aims": "target_map",
    "brinks": "terminal",
    "doubt_form": "covariance_form",
    "draft": "initial",
    "plane": "linear_part",
    "plane_doubt": "linear_variance",
    "plane_factor": "linear_factor",
    "plane_root": "linear_root",
    "shake": "input_variance",
    "view": "features",
    "walls": "path",
}
# What a controller's file leaves out if its version had no such thing.
ABSENT: dict[str, Any] = dict.fromkeys(["posterior", "observer", "window_rule", "move_rule", "budget"]) | {
    "spacing": 0.0
}


def current(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a file or of a ``state_dict`` in today's form."""
    # A state_dict has named its version only since the keys were renamed.
    version = content.get("version", 0)
    content = content if version >= RENAMED_IN else upgraded(content)
    content = content if version >= ONE_TABLE_IN else with_one_table(content)
    content = content if version >= FALLBACK_IN else with_a_fallback(content)
    content = content if version >= BANDS_IN else with_bands(content)
    content = content if version >= ONE_SEARCH_IN else with_one_search(content)
    content = content if version >= PIECES_IN else with_pieces(content)
    return content if version >= TRIALS_IN else content | {"proven": None}


def with_pieces(content: dict[str, Any]) -> dict[str, Any]:
    """Return saved runs whose orders have one row each."""
    if "runs" not in content:
        return content
    order = dict(content["runs"]["order"])
    order["inputs"] = order.pop("input")[:, None]
    order["window"] = order["window"] and {name: end[:, None] for name, end in order["window"].items()}
    return content | {"runs": content["runs"] | {"order": order}}


def with_one_search(content: dict[str, Any]) -> dict[str, Any]:
    """Return a controller's or a learner's content with all of today's entries."""
    content = content | {"version": ONE_SEARCH_IN}
    if "history" not in content:
        return content | {"controller": _controller(content["controller"])} if "controller" in content else content
    # Version 1 explored with its full plan.
    shared = {"model": content["model"] and content["model"] | {"shared": True}, "controller": content["controller"]}
    data, plans = content["transitions"], _plan(content) | {"initial": _plan(content.get("initial", shared))}
    no_steps = {name: table[:0] if isinstance(table, torch.Tensor) else table for name, table in data.items()}
    no_endings = torch.cat([data["states"], data["inputs"]], 1)[:0]
    return {"outdated": no_steps, "endings": no_endings} | content | plans


def _plan(old: dict[str, Any]) -> dict[str, Any]:
    model, controller = old["model"], old["controller"]
    return {"model": model and {"concerns": []} | model, "controller": controller and _controller(controller)}


def _controller(old: dict[str, Any]) -> dict[str, Any]:
    """Return it without the flags that kept its release's ways. If it lacks a table, it is marked as outdated."""
    fields = ABSENT | {name: field for name, field in old["fields"].items() if name != "fails_safe"}
    if limits := fields.get("limits"):
        fields["limits"] = {name: limits[name] for name in ("path", "terminal")}
    if "parts" in fields:
        return _search(fields)
    if old["kind"] != "explicit":
        return old | {"fields": fields}
    fields |= fields.pop("laws")
    return old | {"fields": fields} | ({} if fields.get("coasting_rule") else {"outdated": True})


def _search(old: dict[str, Any]) -> dict[str, Any]:
    """Return a search with its parts as fields. One that looked only a hold ahead is to be planned again."""
    parts, kept = dict(old["parts"]), (*ABSENT, "value", "lqr", "limits", "resting_rate")
    fields = {name: old.get(name) for name in kept} | {"reference": parts.get("reference")}
    if fields["resting_rate"] is None:
        return {"kind": "receding", "fields": fields, "outdated": True}
    tables, redundancy = parts.get("estimation_cost"), parts.get("redundancy_cost")
    fields["estimation"] = tables and {name: table for name, table in tables.items() if name != "rates"}
    fields["redundant"] = redundancy["directions"] if redundancy else old["lqr"]["input"][None][:0]
    return {"kind": "receding", "fields": fields}


def current_service(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content of the service's file in today's form, but for its runs."""
    if content["version"] >= ACTUATORS_IN:
        return content

    def without_safe_inputs(fleet: dict[str, Any]) -> dict[str, Any]:
        plants = {
            plant: [status, [[first[:6], last[:6], *rest] for first, last, *rest in runs]]
            for plant, (status, runs) in json.loads(fleet["plants"]).items()
        }
        return fleet | {"plants": json.dumps(plants)}

    def memory(old: dict[str, Any]) -> dict[str, Any]:
        layout = old["layout"].removeprefix("Device(signals=").partition(", inputs=[Signal(")[0]
        sensors = {"layout": layout, "values": old["values"], "heard_at": old["heard_at"]}
        kept = {name: old[name] for name in ("step", "rows", "order", "is_silent", "has_news")}
        return kept | {"sensors": sensors, "ledger": {"sent_at": [old["sent_at"]]}, "actuators": [], "retired": []}

    plants = {plant: memory(old) for plant, old in json.loads(content.get("devices", "{}")).items()}
    # Before version 10, the content was that of one fleet.
    fleets = list(map(without_safe_inputs, content.get("fleets", [content])))
    return content | {"fleets": fleets, "devices": json.dumps(plants and {"plants": plants}), "timetables": []}


def with_bands(content: dict[str, Any]) -> dict[str, Any]:
    """Return saved runs with a band of no width wherever they were given a setpoint, and with no prices."""
    if "runs" not in content:
        return content
    runs = content["runs"]
    setpoints, inputs = runs["outlook"]["setpoints"], runs["order"]["input"]
    widths = {"values": 0 * setpoints["values"][:, :1].repeat(1, 1, 2), "counts": setpoints["counts"].clamp_max(1)}
    prices = {"values": torch.zeros_like(inputs[:, None]), "counts": 0 * setpoints["counts"]}
    return content | {"runs": runs | {"outlook": runs["outlook"] | {"widths": widths, "prices": prices}, "ages": None}}


def rename_tensors(old: dict[str, Any], prefix: str, today: dict[str, Any]) -> None:
    """Replace, in place, the entries of an older release's ``state_dict`` that have other names or shapes today."""
    for name in [name for name in old if name.startswith(prefix)]:
        if name not in today or old[name].shape != today[name].shape:
            del old[name]
    for name, tensor in today.items():
        old.setdefault(name, tensor)


def upgraded(content: Any) -> Any:
    """Return the content with today's keys, at any depth. A learner's history is the user's, and stays as it is."""
    if not isinstance(content, dict):
        return content
    result = {RENAMED.get(key, key): item if key == "history" else upgraded(item) for key, item in content.items()}
    return _lookahead(result["fields"]) if result.get("kind") == "lookahead" else result


def _lookahead(old: dict[str, Any]) -> dict[str, Any]:
    search, parts = old["search"], [("reference", old.get("route"))]
    own = {"value": old["value"] | {"rate": search["rate"]}, "lqr": {"holds": search["holds"]}, "parts": parts}
    return {"kind": "lookahead", "fields": {name: old.get(name) for name in ("posterior", "observer")} | own}


def with_one_table(content: dict[str, Any]) -> dict[str, Any]:
    """Return a learner with its ``breaks`` as a column of its transitions, and its ``gaps`` as rows with NaN."""
    if "transitions" not in content:
        return content
    content = dict(content)
    data, gaps = content["transitions"], content.pop("gaps", {})
    starts = torch.zeros_like(data["states"][:, 0], dtype=torch.bool)
    starts[[row for row in content.pop("breaks", []) if row < len(starts)]] = True
    tables = {name: data[name] for name in ("states", "inputs", "next_states")} | {"starts": starts}
    for row, inputs in sorted(gaps.items(), reverse=True):
        missing = torch.full_like(data["states"][:1], math.nan).expand(len(inputs) - 1, -1)
        added = {
            "states": torch.cat([data["next_states"][row - 1, None], missing]),
            "inputs": inputs,
            "next_states": torch.cat([missing, data["states"][row, None]]),
            "starts": starts.new_zeros(len(inputs)),
        }
        tables = {name: torch.cat([table[:row], added[name], table[row:]]) for name, table in tables.items()}

    def counting_steps(plan: dict[str, Any]) -> dict[str, Any]:
        if not plan.get("model"):
            return plan
        count = plan["model"]["transitions"]
        steps = count + sum(len(inputs) for row, inputs in gaps.items() if row < count)
        return plan | {"model": plan["model"] | {"transitions": steps}}

    initial = {"initial": counting_steps(content["initial"])} if "initial" in content else {}
    return counting_steps(content) | initial | {"transitions": data | tables}


def with_a_fallback(content: dict[str, Any]) -> dict[str, Any]:
    """Return saved runs of which none has fallen back."""
    if "runs" not in content:
        return content
    nothing = torch.zeros_like(content["runs"]["order"]["hold"])
    return content | {"runs": content["runs"] | {"fallback": {"lead": nothing, "left": nothing}}}
