"""Check our results for each bundled study against the values that its paper published.

A study's `published.csv` holds the references, and its `reproduce.py` yields each case's values.
"""

import math
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

import pandas as pd

from epicontrol.errors import InputError, SolveError, suggest_word
from epicontrol.scenario.catalogue import MODELS, list_studies
from epicontrol.tables.export import read_csv

COLUMNS = (
    *("study", "case", "quantity", "source", "reference", "ours", "difference", "relative_difference"),
    *("rule", "tolerance", "passed", "verdict", "note"),
)
_RULES = ("equal", "within", "at most", "at least", "explained")
_OBJECTIVES = ("objective", "j", "cost")
_NEGLIGIBLE = 1e-5
"""A value within this share of the published one is said to match it."""


def reproduce(study: str | None = None, *, progress: Callable[[str], None] | None = None) -> pd.DataFrame:
    """Run a bundled study, or all of them, and give a row for each published value, with ours and a verdict.

    A case that does not solve gives rows that have not `passed`, with the reason in their note.
    """
    known = [name for name in list_studies() if (MODELS / name / "published.csv").is_file()]
    if study is not None and study not in known:
        raise InputError(f"study {study} is unknown. {suggest_word(study, known)}")
    rows = []
    for name in known if study is None else [study]:
        published = read_csv(MODELS / name / "published.csv", ("case", "quantity", "source", "rule", "note"))
        cases = import_module(f"epicontrol.models.{name}.reproduce").cases()
        rows += judge_study(name, published, cases, progress or (lambda _: None))
    return pd.DataFrame(rows, columns=list(COLUMNS))


def judge_study(
    study: str,
    published: pd.DataFrame,
    cases: Iterator[tuple[str, dict[str, float]]],
    progress: Callable[[str], None],
) -> list[dict[str, Any]]:
    """Run a study's `cases`, and add our value and a verdict to each row of its published values."""
    if unknown := set(published["rule"]) - set(_RULES):
        raise InputError(
            *(f"{study}: rule {rule} is unknown. {suggest_word(rule, _RULES)}" for rule in unknown)
        )
    values: dict[str, dict[str, float]] = {}
    failure = ""
    progress(study)
    try:
        for case, computed in cases:
            values.setdefault(case, {}).update(computed)
            progress(f"{study}, {len(values)} of {published['case'].nunique()} cases done")
    except SolveError as error:
        failure = f"The study stopped at a case that did not solve: {error}"
    rows = []
    for row in published.to_dict("records"):
        reference = float(row["reference"])
        ours = float(values.get(row["case"], {}).get(row["quantity"], math.nan))
        passed, verdict = _judge_value(row["quantity"], row["rule"], ours, reference, float(row["tolerance"]))
        row |= {"study": study, "reference": reference, "ours": ours, "passed": passed, "verdict": verdict}
        row["difference"] = ours - reference
        row["relative_difference"] = (ours - reference) / abs(reference) if reference else math.nan
        if math.isnan(ours):
            row["note"] = failure or "The study gave no value for this row."
        rows.append(row)
    return rows


def _judge_value(
    quantity: str, rule: str, ours: float, reference: float, tolerance: float
) -> tuple[bool, str]:
    """Say whether our value agrees with the published `reference`, and give the verdict in words.

    The tolerance is absolute under the rule "within", and otherwise relative. Under the rule "explained", any
    difference passes.
    """
    if math.isnan(ours):
        return False, "FAILS: not solved"
    if math.isnan(reference) and rule == "explained":
        return True, "for information"
    difference = ours - reference
    allowed = tolerance if rule == "within" else tolerance * abs(reference)
    if quantity.lower() in _OBJECTIVES or quantity.lower().endswith("objective"):
        direction = "worse" if difference > 0 else "better"
    else:
        direction = "higher" if difference > 0 else "lower"
    same = abs(difference) <= _NEGLIGIBLE * abs(reference)
    if rule == "explained":
        return True, "matches" if same else f"{direction}, see note"
    excess = {"at most": difference, "at least": -difference}.get(rule, abs(difference))
    if not excess <= allowed:
        return False, f"FAILS: {direction}"
    if same or rule in ("equal", "within"):
        return True, "matches"
    return True, f"{direction}, within tolerance" if excess > 0 else direction
