"""Make a brief: fit the latest data, plan from today, weigh the options, and write the week's folder."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol.analysis.brief import situation, weeks
from epicontrol.analysis.brief.safe_plan import SafePlan, SafePlanner
from epicontrol.analysis.fit.run import add_file_name_to_fit_errors, assemble_fit, run_fit
from epicontrol.analysis.fit.setup import FitSetup, set_up_fit
from epicontrol.analysis.fit.tables import FinishedFit, tabulate_forecasts
from epicontrol.analysis.options import weighing
from epicontrol.analysis.options.measures import Option, find_near_term_end, make_option_policy, read_options
from epicontrol.analysis.options.outlook import Outlook, list_futures
from epicontrol.analysis.options.planning import PlannedOption, plan_option
from epicontrol.api.result import Result
from epicontrol.errors import EpicontrolError, InputError, MessageKind
from epicontrol.present.brief import BriefView, render_brief
from epicontrol.present.images import list_image_formats, write_images
from epicontrol.present.options import OptionsView
from epicontrol.problem.problem import UNCALIBRATED_DEATHS, prepare_problem
from epicontrol.result import what_if
from epicontrol.result.data import FORMAT_VERSION, extend_result, without_messages
from epicontrol.result.destination import RECORD, check_writable, write_folder_atomically
from epicontrol.result.folder import REPORT
from epicontrol.result.workbook import is_workbook, render_workbook, tabulate_messages
from epicontrol.scenario.analysis_settings import BriefSettings
from epicontrol.scenario.countries import COUNTRY_ORIGIN, find_country
from epicontrol.scenario.scenario import LoadedScenario, ScenarioLike, load_scenario
from epicontrol.solvers.common import prefix_progress_messages
from epicontrol.tables.export import write_csv
from epicontrol.workers import run_in_background

KIND, UNCHANGED, OPTIMISED = "brief", "unchanged", weeks.OPTIMISED
_WORKBOOK, _FIGURE = "brief.xlsx", "options"
_FILES = (REPORT, _WORKBOOK, "situation.csv", "options.csv", "paths.csv", "policies.csv", "forecast.csv")


@dataclass(frozen=True, eq=False, repr=False)
class Brief:
    """Where the epidemic stands, and what each option leads to. `folder` is where it was written, if it was.

    `changes` is empty unless an earlier week was found. `results` has each option's simulation, by name.
    """

    situation: pd.DataFrame
    options: pd.DataFrame
    changes: pd.DataFrame
    fit: Result
    results: Mapping[str, Result]
    warnings: list[str]
    folder: Path | None
    _view: BriefView

    def __repr__(self) -> str:
        return f"<Brief for {self._view.title}>"


def brief(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    figure_format: str = "png",
    progress: Callable[[str], None] | None = None,
) -> Brief:
    """Fit the scenario's data, and compare its options with changing nothing and with the best plan.

    With `out`, the brief is written to `out/DATE`, whole or not at all, and is compared with the latest
    earlier one there.
    """
    loaded, folder = load_scenario(scenario, overrides), None if out is None else Path(out).expanduser()
    return make_brief(loaded, folder, figure_format, progress or (lambda _: None))


def make_brief(
    scenario: LoadedScenario,
    out: Path | None,
    figure_format: str,
    progress: Callable[[str], None],
    data_warnings: Sequence[str] = (),
) -> Brief:
    """As `brief`. `data_warnings` are those of any files from which the caller put the data together."""
    list_image_formats(figure_format)
    if out and is_workbook(out):
        raise InputError(f"{out}: a brief needs a folder, in which each week has its own {_WORKBOOK}.")
    setup, place = _check_before_fitting(scenario), _name_place(scenario)
    folder = out and out / weeks.name_week(setup)
    last, unread = weeks.find_last_week(out, setup, place) if out else (None, [])
    if folder:
        check_writable(folder, KIND, _FILES)
    if last and setup.settings.drift and not setup.settings.start and "fit_paths" in last.fit.tables:
        scenario = load_scenario(scenario, {"fit.start": last.fit.tables["fit_paths"]})
    finished = run_fit(scenario, prefix_progress_messages(progress, "fitting"))
    fit, onward = assemble_fit(finished)

    progress("drawing the present")
    reported = situation.list_reported_series(finished.setup, fit.tables["fit"])
    problem = prepare_problem(onward, {"uncertainty": None}, solving=True)
    outlook = Outlook(
        problem,
        find_near_term_end(problem, problem.plan.today),
        *list_futures(onward, fit.tables.get("draws")),
        [each.observed.observation for each in reported if not each.is_load],
    )
    risk = (scenario.settings.brief or BriefSettings()).risk
    planned, safe, present = _plan_options(outlook, risk, progress)
    progress("replaying each option in each draw")
    tables = weighing.weigh_options(outlook, planned, partial(situation.predict_reports, reported))
    results = {each.option.name: each.result for each in planned if each.result is not None}
    results[OPTIMISED] = plan = _with_what_if(results[OPTIMISED])

    changes, missed = pd.DataFrame(columns=weeks.COLUMNS), list[str]()
    if last:
        changes, missed = weeks.tabulate_changes(last, finished.setup, fit, plan, present)
    first = [*missed, *data_warnings, *_list_fit_warnings(fit), *unread]
    # The page is handed on, so it names the data's file without the folder.
    path = finished.setup.settings.data.name
    first = [each.replace(path, Path(path).name) for each in first]
    warnings = list(dict.fromkeys([*first, *outlook.warnings, *weighing.collect_warnings(planned)]))
    view = BriefView(
        place,
        OptionsView(
            plan, tables, weighing.describe_options(outlook, planned), situation.tabulate_data(reported)
        ),
        present,
        changes,
        last.today if last else None,
        {"risk": risk, **safe.record},
        fit,
        list(dict.fromkeys(first)),
        warnings,
    )
    if folder:
        progress("writing the brief")
        _write_week(folder, view, fit, plan, _tabulate_forecast(finished), figure_format)
    return Brief(present, tables["options"], changes, fit, results, warnings, folder, view)


def _check_before_fitting(scenario: LoadedScenario) -> FitSetup:
    """Read the data and the options, so that any mistake in them is reported before the slow work."""
    with add_file_name_to_fit_errors(scenario):
        setup = set_up_fit(scenario)
    problem = prepare_problem(setup.scenario, {"uncertainty": None})
    today = max(setup.today, problem.plan.today)
    if not problem.system.channels or today >= problem.system.until:
        raise InputError(
            f"{scenario.name}: a brief needs a control, and time after today in which to use it."
        )
    find_near_term_end(problem, today)
    read_options(problem, today, (UNCHANGED, OPTIMISED))
    return setup


def _name_place(scenario: LoadedScenario) -> str:
    """Name a brief's place: `brief.place`, or else the country and any rows that were chosen."""
    settings = scenario.settings
    if settings.brief and settings.brief.place:
        return settings.brief.place
    chosen = settings.fit.data.options.get("where", {}) if settings.fit else {}
    parts = [
        f"{column} {', '.join(map(str, value)) if isinstance(value, list) else value}"
        for column, value in chosen.items()
    ]
    if not settings.country:
        return ", ".join(parts) or Path(scenario.name).resolve().name.removesuffix(".toml")
    country = find_country(settings.country).name
    is_part = scenario.origins.get("parameters.population", COUNTRY_ORIGIN) != COUNTRY_ORIGIN
    if not parts and is_part and isinstance(people := settings.parameters["population"], float):
        return f"{people:,.0f} people, with the ages and contacts of {country}"
    return ", ".join([country, *parts])


def _plan_options(
    outlook: Outlook, risk: float, progress: Callable[[str], None]
) -> tuple[list[PlannedOption], SafePlan, pd.DataFrame]:
    """Plan every option, with the best plan last, and tabulate the situation."""
    problem, today = outlook.problem, outlook.today
    options = [Option(UNCHANGED, (), "keep", today), *read_options(problem, today)]
    planner, best = (
        SafePlanner(outlook, risk, lambda step: progress(f"{OPTIMISED}: {step}")),
        Option(OPTIMISED, (), "optimise", today),
    )
    # The best plan takes longest, so the others are planned meanwhile.
    with run_in_background(lambda: [plan_option(problem, each, lambda _: None) for each in options]) as wait:
        safe = planner(best)
        progress("planning the other options")
        planned = wait()
    safe = planner.improve_from_rivals(safe, planned)
    return (
        [*planned, safe.planned],
        safe,
        situation.tabulate_situation(outlook, make_option_policy(problem, options[0])),
    )


def _with_what_if(plan: Result) -> Result:
    """Add the table of what a wrong parameter would do, as the first page needs it."""
    trials = what_if.WhatIfTrials.of_result(plan)
    return extend_result(
        plan, tables=trials.tabulate_worse_cases(*what_if.read_policy_and_outcomes(plan)) if trials else {}
    )


def _list_fit_warnings(fit: Result) -> list[str]:
    """The fit's warnings that bear on the future, and its note if deaths were not fitted."""
    uncalibrated = [each for each in fit.run["notes"] if each == UNCALIBRATED_DEATHS]
    return [*without_messages(fit, MessageKind.UNAVOIDABLE_EXCESS).warnings, *uncalibrated]


def _tabulate_forecast(finished: FinishedFit) -> pd.DataFrame:
    """The forecast by which next week's figures are judged. It is empty if the model cannot give one."""
    try:
        return tabulate_forecasts(finished.setup, finished.forecast_series())
    except EpicontrolError:
        return pd.DataFrame()


def _write_week(
    folder: Path, view: BriefView, fit: Result, plan: Result, forecast: pd.DataFrame, figure_format: str
) -> None:
    """Write a brief's folder, whole or not at all, with the fit's and the best plan's folders inside it."""
    tables = {
        "situation": view.situation,
        **view.options.tables,
        "changes": view.changes,
        "forecast": forecast,
    }
    notes = list(dict.fromkeys([*view.fit.run["notes"], *plan.run["notes"]]))
    record = {key: plan.run[key] for key in ("scenario", "start_date", "time_unit")}
    record |= {"format_version": FORMAT_VERSION, "place": view.place, **view.options.record, **view.record}
    with write_folder_atomically(folder, KIND) as staged:
        with run_in_background(partial(fit.save, staged / weeks.FIT, figure_format)) as wait:
            plan.save(staged / OPTIMISED, figure_format)
            wait()
        for name, table in tables.items():
            if len(table):
                write_csv(table, staged / f"{name}.csv")
        sheets = tables | {"estimates": view.fit.tables["fit"], "data": view.options.observed}
        sheets |= {"assumptions": plan.assumptions, "messages": tabulate_messages(view.warnings, notes)}
        (staged / _WORKBOOK).write_bytes(render_workbook(sheets, record))
        images = view.options.render_figure(_FIGURE, list_image_formats(figure_format))
        write_images(images, staged)
        (staged / REPORT).write_text(render_brief(view, notes, images.get(_FIGURE, {}).get("png")), "utf-8")
        (staged / RECORD).write_text(
            json.dumps(record | {"warnings": view.warnings, "notes": notes}), "utf-8"
        )
