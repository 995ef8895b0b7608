"""Bring the content of a file of an earlier format version to today's form. No number changes."""

from __future__ import annotations

import json
import math
from typing import Any

import torch

# Earlier versions have other keys, and keep the steps without a reading apart from the others.
RENAMED_IN, ONE_TABLE_IN = 4, 6
# Before this one, a lookahead had a preview of its own for a changing outlook, and no run fell back.
RECEDING_IN = 8
# Before this one, a run had no band, no prices and no budget.
BANDS_IN = 10
# Before this one, the gateway remembered what it had sent, and not every controller failed safe.
ACTUATORS_IN = 11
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
# The lookahead's optional fields, and the kinds of the parts that they are now.
PARTS = {
    "recoverable": "recoverable_set",
    "waste": "redundancy_cost",
    "estimation_cost": "estimation_cost",
    "route": "reference",
}


def current(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a file or of a ``state_dict`` in today's form."""
    # A state_dict has named its version only since the keys were renamed.
    version = content.get("version", 0)
    content = content if version >= RENAMED_IN else upgraded(content)
    content = content if version >= ONE_TABLE_IN else with_one_table(content)
    content = content if version >= RECEDING_IN else with_a_horizon(content)
    content = content if version >= BANDS_IN else with_bands(content)
    return content if version >= ACTUATORS_IN else failing_safe(content)


def failing_safe(content: Any) -> Any:
    """Return the content without the flag that let a controller report a sensor's fault and not act on it."""
    if not isinstance(content, dict):
        return content
    kept = ((key, item) for key, item in content.items() if key != "fails_safe")
    return {key: item if key == "history" else failing_safe(item) for key, item in kept}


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
    """Replace, in place, the entries of an older release's ``state_dict`` that have other names today."""
    for name in [name for name in old if name.startswith(prefix) and name not in today]:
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
    search, value = old["search"], old["value"]
    parts = [(kind, old[name]) for name, kind in PARTS.items() if old.get(name)]
    if "spans" in search:
        parts.append(("wide_search", {"spans": search["spans"], "rounds": search["rounds"]}))
    if old.get("observer") and value["remainder"]:
        parts.append(("region_penalty", {}))
    if search.get("paced"):
        parts.append(("per_step_comparison", {}))

    error, input = search["rest"].tensor_split([len(value["region"])])
    fields = {name: old.get(name) for name in ("posterior", "observer", "limits")} | {
        "value": value | {"rate": search["rate"]},
        "lqr": {"holds": search["holds"], "gains": search["gains"], "error": error, "input": input},
        "parts": parts,
    }
    if old.get("shortcut"):
        return {"kind": "initial_policy", "fields": fields | {"costs": old["shortcut"]}}
    return {"kind": "lookahead", "fields": fields}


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


def with_a_horizon(content: Any) -> Any:
    """Return the content with each lookahead as a controller that plans over a horizon only while rows change."""
    if not isinstance(content, dict):
        return content
    result = {key: item if key == "history" else with_a_horizon(item) for key, item in content.items()}
    if "runs" in result:
        holds = result["runs"]["order"]["hold"]
        result["runs"]["fallback"] = {"lead": torch.zeros_like(holds), "left": torch.zeros_like(holds)}
    if result.get("kind") not in ("lookahead", "initial_policy"):
        return result
    fields, form = result["fields"], result["fields"]["value"]["forms"][0]
    fields["parts"] = [
        (kind, packed | {"forms": form.repeat(len(packed["drifts"]), 1, 1)} if kind == "estimation_cost" else packed)
        for kind, packed in fields["parts"]
    ]
    return result | {"kind": "receding"} if result["kind"] == "lookahead" else result
