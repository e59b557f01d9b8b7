"""Make the HTML report of a comparison of results, or of a scenario's options."""

from collections import Counter
from collections.abc import Mapping

from epicontrol.present import words
from epicontrol.present.cost_effectiveness import CostEffectivenessView
from epicontrol.present.options import OptionsView
from epicontrol.present.report import encode_data_urls, format_table, load_templates
from epicontrol.present.view import ResultView
from epicontrol.result.data import ResultData

_TITLES = {
    "cost_effectiveness": "The cost-effectiveness plane",
    "acceptability": "The chance that each option is the best",
    "options": "The near term",
    "policy": "The policies",
    "capacity": "Load against capacity",
    "epidemic": "The epidemic",
}


def render_comparison(
    results: Mapping[str, ResultData],
    warnings: list[str],
    images: Mapping[str, bytes],
    options: OptionsView | None,
    worth: CostEffectivenessView | None,
) -> str:
    """Return the report's HTML. `images` are its figures as PNG bytes, by name."""
    views, pictures = {name: ResultView(each) for name, each in results.items()}, encode_data_urls(images)
    counted: dict[str, list[str]] = {}
    for name, view in views.items():
        if view.today is not None:
            counted.setdefault(view.format_time(view.today), []).append(name)
    counting = [
        f"{'All count' if len(names) == len(views) else ', '.join(names) + ': counted'} from today, {today}. "
        "compare.csv includes the past."
        for today, names in counted.items()
    ]
    return (
        load_templates()
        .get_template("comparison.html")
        .render(
            run=next(iter(results.values())).run,
            names=list(results),
            options=options and options.tabulate(),
            explanation=options and options.explain_table(),
            worth=worth
            and (
                worth.describe_choice(),
                format_table(worth.tabulate().replace(r"\+", " + ", regex=True)),
                worth.explain(),
            ),
            warnings=warnings,
            figures=[(title, pictures[name]) for name, title in _TITLES.items() if name in pictures],
            counting=counting,
            outcome=_tabulate_outcomes(views),
            provenance=[f"{name}: {words.describe_provenance(view)}" for name, view in views.items()],
            notes=words.merge_messages({name: each.run["notes"] for name, each in results.items()}),
        )
    )


def _tabulate_outcomes(views: Mapping[str, ResultView]) -> dict[str, object]:
    """Set the results' outcomes side by side, in the form that the template's tables take."""
    values: dict[tuple[str, str, int], dict[str, str]] = {}
    for name, view in views.items():
        seen = Counter[tuple[str, str]]()
        for row in words.tabulate_outcome(view)[0]:
            # Some labels, such as "Time of that peak", come more than once.
            seen[row.label, row.unit] += 1
            values.setdefault((row.label, row.unit, seen[row.label, row.unit]), {})[name] = row.value
    return {
        "header": ["", *views, "Unit"],
        "numeric": [False, *[True] * len(views), False],
        "rows": [
            [label, *(row.get(name, "") for name in views), unit] for (label, unit, _), row in values.items()
        ],
        "left_out": 0,
    }
