"""Every finding about a plan, in one list. ``fit`` and ``learn`` warn of each, and ``validate`` prints them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..exceptions import DataWarning, RunWarning
from ..identification.holdout import LEAST_HORIZON
from ..simulation.comparison import excess
from ..trajectory import Scores
from .evidence import Evidence
from .findings import changes_to_the_data, endings, of_the_sensors, out_of_sight
from .forecasts import ARX, MODEL, NO_CHANGE, UNMOVED, Forecasts
from .residuals import check_model
from .responses import interval

# At its best span and reading, a forecast's error may be this share of that of "no change". It must be the second
# share of its error without knowing how the inputs moved. On average it may be this multiple of ARX's.
OF_NO_CHANGE, OF_UNMOVED, OF_ARX = 0.9, 0.42, 1.5
# In half-ranges of the data. Errors below this are all alike.
NEGLIGIBLE = 1e-3
# In each of so many parts of the data, the plant may answer the inputs more or less strongly by this factor.
PARTS, FACTOR = 3, 1.5
# That is measured over so many steps, where the inputs move the readings by so many times what is left unexplained.
EARLY_STEPS, CLEAR = 16, 1.5
# The 90% range of a step response may be this share of it on each side, over one of these spans.
UNCERTAIN, RESPONSE_SPANS = 0.5, (4, 16, 64)
# A plan fails on a draw that costs so many times more than the middle one. It may on this share of them.
FAILURE, FAILING = 2.0, 0.25
# A total is worse than the log's by this share, and clearly worse than another controller's by this.
WORSE, CLEARLY = 0.1, 0.5
# A plan sends about so many messages for fear of larger loads than the draws meet. In a calm run that is a large share.
PRECAUTIONS = 3
EXCITE = "log for longer, with larger or more frequent moves of the inputs"


class Findings(NamedTuple):
    notes: list[Warning]  # what the user should know
    reasons: list[Warning]  # not to trust the plan


def findings(evidence: Evidence) -> Findings:
    """Return them. A fault of the sensors would explain any fault of the model, and that any of the plan."""
    screened, judged = evidence.screened, evidence.log or evidence.screened
    reasons = list(endings(evidence.history))
    if len(screened.trusted):
        of_model = () if screened.dataset.is_sparse else check_model(screened, evidence.model)
        sensors = [*of_the_sensors(screened), *(of_the_sensors(judged) if evidence.log and len(judged.trusted) else ())]
        reasons += (
            sensors or [*out_of_sight(screened), *of_model] or list(_events(evidence)) or list(_of_the_model(evidence))
        )
    return Findings(list(changes_to_the_data(screened)), reasons or list(_of_the_plan(evidence)))


def _events(evidence: Evidence) -> Iterator[Warning]:
    if (records := evidence.records) is not None and (unknown := records.in_order(records.unknown_input)).any():
        count = np.count_nonzero(np.diff(unknown, prepend=False) & unknown)
        yield DataWarning(
            f"for {unknown.mean():.0%} of the steps, in {count} stretches, the plant did not follow its logged inputs, "
            "as when a boiler rests or a heat pump defrosts. Those were left out of the model, so the controller will "
            "meet them unprepared. Find the cause, and log it as a disturbance if you can"
        )


def _of_the_model(evidence: Evidence) -> Iterator[Warning]:
    """Yield the first that holds, since each would explain the next."""
    found, is_identified = evidence.forecasts, evidence.model.uncertainty is not None
    # The one move of a step test comes before every forecast.
    has_moves = is_identified and not (evidence.log or evidence.screened).assumed
    if found is not None and has_moves and _is_too_short(found):
        found = evidence.long_forecasts
    if found is None:
        yield DataWarning("the data are too few to test a forecast on; gather more")
    elif (ratio := np.nanmin(_ratios(found, NO_CHANGE))) > OF_NO_CHANGE:
        yield DataWarning(
            f'the model forecasts hardly better than "no change" does: at best, its error is {ratio:.2f} times as '
            f"large. Check that the columns and their times belong together, or {EXCITE}"
        )
    elif has_moves and (unmoved := np.nanmin(_ratios(found, UNMOVED))) > OF_UNMOVED:
        yield DataWarning(
            f"the inputs explain little of what the readings did: knowing their moves removes only "
            f"{max(1 - unmoved, 0):.0%} of a forecast's error. Check that the logged inputs are those that acted, and "
            f"when; or {EXCITE}"
        )
    elif _is_off(factors := _factors(found, centred=evidence.model.observer is None)):
        shown = ", ".join(f"{factor:.2f}" for factor in factors)
        yield DataWarning(
            f"in parts of the data the plant answers its inputs {shown} times as strongly as the model does. If it has "
            "changed, or a column's units have, fit on the data since then"
        )
    elif is_identified and (ratio := np.exp(np.nanmean(np.log(_ratios(found, ARX))))) > OF_ARX:
        yield DataWarning(
            f"the model's forecasts miss by {ratio:.1f} times as much as those of plain ARX, so it has not captured "
            "the plant. If the dead time is over 10 steps, sample more slowly"
        )
    elif is_identified:
        yield from _uncertain_responses(evidence)


def _ratios(found: Forecasts, rival: str) -> np.ndarray:
    """Return the model's error over a rival's, for each span and reading."""
    ours, theirs = (np.array([found.errors(name, span) for span in found.spans()]) for name in (MODEL, rival))
    return (ours + NEGLIGIBLE * found.scale) / (theirs + NEGLIGIBLE * found.scale)


def _is_too_short(found: Forecasts) -> bool:
    """Return whether the inputs' moves explain little in them, and hardly act at all in their first steps."""
    ratios = _ratios(found, UNMOVED)
    return bool(np.nanmin(ratios) > OF_UNMOVED and np.nanmin(ratios[: LEAST_HORIZON.bit_length()]) > OF_NO_CHANGE)


def _is_off(factors: list[float]) -> bool:
    return any(factor > FACTOR or factor < 1 / FACTOR for factor in factors)


def _factors(found: Forecasts, *, centred: bool) -> list[float]:
    """Return how strongly the plant answered its inputs, over what the model says, in each part that shows it.

    Another gain also shifts all forecasts alike. Where no filter has taken that for a load, they are ``centred``.
    """
    misses, factors = found.misses[MODEL][:EARLY_STEPS] / found.scale, []
    effects = misses - found.misses[UNMOVED][:EARLY_STEPS] / found.scale
    if centred:
        effects, misses = (each - np.ma.masked_invalid(each).mean(1).filled(0)[:, None] for each in (effects, misses))
    for effect, miss in zip(
        *(np.array_split(np.nan_to_num(each), PARTS, 1) for each in (effects, misses)), strict=True
    ):
        surplus = (effect * miss).sum() / (np.square(effect).sum() + 1e-300)
        if np.linalg.norm(effect) * max(abs(1 - surplus), 1) > CLEAR * np.linalg.norm(miss - surplus * effect):
            factors.append(1 - surplus)
    return factors


def _uncertain_responses(evidence: Evidence) -> Iterator[Warning]:
    task = evidence.screened.task
    middle, low, high = interval(evidence.responses.paths[:, : max(RESPONSE_SPANS), :, : task.sizes[1]])
    sizes, widths = (np.square(part).cumsum(0)[np.subtract(RESPONSE_SPANS, 1)] for part in (middle, (high - low) / 2))
    shares = np.sqrt((widths + 1e-200) / (sizes + 1e-300)).min((0, 1))
    for index in np.flatnonzero(shares > UNCERTAIN).tolist():
        yield DataWarning(
            f"the data leave the response to {task.describe_input(index)} uncertain by "
            f"{min(shares[index], 10):.0%}; {EXCITE}"
        )


def _of_the_plan(evidence: Evidence) -> Iterator[Warning]:
    """Yield the first that holds."""
    if (ours := evidence.ours) is None:
        return
    middle = Scores._make(part.median(0).values for part in ours.scores)
    if (failed := ours.lost | (excess(ours.scores, middle) > FAILURE)).mean() > FAILING:
        yield RunWarning(
            f"the controller fails on {failed.sum()} of {len(failed)} plants that the data leave possible: it loses "
            f"them, or costs several times as much as on the others. Lower max_hold, or {EXCITE}"
        )
    elif (logged := evidence.logged) is not None and excess(ours.scores, logged).mean() > WORSE:
        yield RunWarning(
            f"under the log's disturbances the controller is expected to cost {ours.scores.total.mean():.3g}, and "
            f"the log's own cost {float(logged.total):.3g}. Keep that one, gather more data, or try wake=True"
        )
    elif finding := outdone(evidence):
        yield RunWarning(f"{finding}; use baselines.periodic_lqr, or gather more data")


def outdone(evidence: Evidence) -> str | None:
    """Return the finding that periodic LQG is clearly better than the plan, if it is."""
    if evidence.rival is None or evidence.ours is None or (plain := evidence.of_the_plain) is None:
        return None
    ours, theirs = evidence.ours.scores, plain.scores
    if plain.lost.sum() > evidence.ours.lost.sum() or not np.median(excess(ours, theirs)) > CLEARLY:
        return None
    if (ours.total - theirs.total).median() <= PRECAUTIONS * evidence.screened.task.message_cost:
        return None
    return (
        f"the planner has failed: on draws of the model its controller costs {ours.total.median():.3g}, and periodic "
        f"LQG only {theirs.total.median():.3g}"
    )
