"""Bring the content of a file of format version 1, 2 or 3 to the keys of today's. No number changes."""

from __future__ import annotations

from typing import Any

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
