"""Find which of a file's columns observe which of a model's series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from epicontrol.declare.system import System
from epicontrol.errors import InputError, suggest_word
from epicontrol.scenario.analysis_settings import FitSettings, ObservationSettings
from epicontrol.simulation.labels import split_label
from epicontrol.simulation.series import find_series, list_series
from epicontrol.surveillance.describe import find_rows
from epicontrol.tables.ages.labels import is_age_label
from epicontrol.tables.cells.text import reduce_to_words, simplify_title
from epicontrol.tables.series.figures import PublishedFigures
from epicontrol.tables.series.titles import parse_column_title
from epicontrol.tables.source import raise_mistakes

Described = Mapping[str, ObservationSettings]


@dataclass(frozen=True)
class MatchedColumn:
    """A column of a file, with what the scenario says of it. `settings.series` is always filled in."""

    title: str
    settings: ObservationSettings
    key: str
    """The name under which `[observations]` describes the column, or would."""


def match_name_loosely(name: str, names: Sequence[str]) -> str | None:
    """Find `name` among `names`, whatever its case and spacing, or return None.

    The exact spelling comes first, as S and s may be different states.
    """
    if name in names:
        return name
    return next((each for each in names if reduce_to_words(each) == reduce_to_words(name)), None)


def look_up_column(setting: Mapping[str, Any] | None, column: str, default: Any) -> Any:
    """Look up a data column in a setting such as `fit.delay`, whatever the case and spacing of its name."""
    return (setting or {}).get(match_name_loosely(column, list(setting or ())) or column, default)


def _list_group_labels(system: System) -> list[str]:
    """The model's series by group, such as "dead[60+]", without those that have no groups."""
    return [each for each in list_series(system, by_group=True) if not each.endswith("[all]")]


def _spell_label(system: System, label: str) -> str | None:
    """The model's own spelling of a label such as "Dead" or "dead[60+]", or None if it has no such series."""
    name, group = split_label(label)
    if (spelled := match_name_loosely(name, list_series(system))) is None:
        return None
    label = spelled if group == "all" else f"{spelled}[{group}]"
    return label if find_series(system, label, "fit.columns,").rows else None


def restrict_to_group(system: System, labels: Sequence[str], group: str, place: str) -> tuple[str, ...]:
    """Narrow series to the group that a column's title names. Any other remark in brackets is passed over."""
    if not group or any("[" in label for label in labels):
        return tuple(labels)
    narrowed = tuple(f"{label}[{group}]" for label in labels)
    for label in narrowed:
        if not find_series(system, label, f"{place}:").rows:
            if is_age_label(group):
                raise InputError(f"{place}: counts the ages {group}, but the model has no such groups.")
            return tuple(labels)
    return narrowed


def restrict_to_ages(column: MatchedColumn, published: PublishedFigures, system: System) -> MatchedColumn:
    """Narrow a column's series to the ages that its rows cover, or refuse rows of the wrong ages."""
    file, labels = published.rows.file, column.settings.series or ()
    ages = next(each.ages for each in published.series if each.title == column.title)
    if ages is None:
        return column
    place, narrowed = f"{file.name}, column {column.title}", []
    for label in labels:
        name, group = split_label(label)
        # The ages of a model that has none are not known, and may be those of the file.
        rows = find_series(system, f"{name}[{ages}]", f"{place}:").rows
        if rows and is_age_label(group) and len(labels) == 1 and rows != find_series(system, label).rows:
            raise InputError(
                f"{place}: its rows are of the ages {ages}, but it is to be compared with {label}. Choose "
                "the rows with the option where, or keep each age apart with the option series."
            )
        is_part = rows and group == "all" and rows != find_series(system, label).rows
        narrowed.append(f"{name}[{ages}]" if is_part else label)
    return replace(column, settings=column.settings.model_copy(update={"series": tuple(narrowed)}))


def is_series_name(text: str, system: System, described: Described, mapped: Sequence[str] = ()) -> bool:
    """Whether a text in a file names a series of the model, or one that the scenario describes or maps."""
    title, names = parse_column_title(text), [*list_series(system), *described, *mapped]
    return any(each and match_name_loosely(each, names) for each in (text, title.name, title.stem))


def describe_column(title: str, described: Described, system: System, file: str) -> MatchedColumn | None:
    """Match a column with its entry in `[observations]`, if it has one, whatever its groups and its unit."""
    parts = parse_column_title(title)
    whole = (
        title if title in described else None if parts.group else match_name_loosely(title, list(described))
    )
    if (key := whole or match_name_loosely(parts.name, list(described))) is None:
        return None
    settings = described[key]
    labels = settings.series
    if labels is None:
        labels = (_spell_label(system, key) or _spell_label(system, parse_column_title(key).stem) or key,)
    if labels and (not whole or settings.series is None):
        labels = restrict_to_group(system, labels, parts.group, f"{file}, column {title}")
    return MatchedColumn(title, settings.model_copy(update={"series": labels}), key)


def match_column_by_name(title: str, name: str, system: System, file: str) -> MatchedColumn | None:
    """Match a column with the model's series `name`, in any group that its title names."""
    if (spelled := _spell_label(system, name) if name else None) is None:
        return None
    labels = restrict_to_group(system, [spelled], parse_column_title(title).group, f"{file}, column {title}")
    return MatchedColumn(title, ObservationSettings(series=labels), title)


def _match_plain_title(title: str, system: System, file: str, wanted: Sequence[str]) -> MatchedColumn | None:
    """Match a column that is named after one of the `wanted` series, but for what stands in brackets."""
    if "[" not in title and "(" not in title:
        names = list_series(system)
        label = match_name_loosely(title, names) or match_name_loosely(title, _list_group_labels(system))
        if label is None or label not in wanted:
            return None
        return MatchedColumn(title, ObservationSettings(series=(label,)), title)
    name = match_name_loosely(title, list_series(system)) or match_name_loosely(
        simplify_title(title), list_series(system)
    )
    if name not in [split_label(each)[0] for each in wanted]:
        return None
    matched = match_column_by_name(title, name or "", system, file)
    return matched if matched and {name, *(matched.settings.series or ())} & set(wanted) else None


def match_columns(
    titles: list[str], fit: FitSettings, described: Described, system: System
) -> list[MatchedColumn]:
    """Match a file's columns with the model's series, by the scenario's keys or else by their titles.

    Titles that add a period or a unit to a name, as `weekly_admissions` does, count only if no other does.
    """
    file, names = fit.data.name, [*list_series(system), *_list_group_labels(system)]
    wanted = names if fit.series is None else fit.series
    _refuse_unknown_names(titles, fit, described, system, names)
    matched, by_title = {}, set()
    for title in titles:
        column = describe_column(title, described, system, file)
        if (labels := look_up_column(fit.columns, title, None)) is not None:
            column = _map_column(title, labels, column, described, system)
        elif column is None or column.key != title:
            by_title.add(title)
        # Bands are only parts, so a band that the model cannot tell apart is no loss beside their total.
        stem = simplify_title(title)
        is_spare = fit.series is not None and title not in wanted and "[" in title
        if column is None and not (is_spare and stem in map(reduce_to_words, titles)):
            column = _match_plain_title(title, system, file, wanted)
        if column and column.settings.series:
            matched[title] = column
    if not matched:
        for title in titles:
            stem = match_name_loosely(parse_column_title(title).stem, list(wanted)) or ""
            if look_up_column(fit.columns, title, None) is None and (
                column := match_column_by_name(title, stem, system, file)
            ):
                matched[title] = column
    if not matched:
        raise InputError(
            _ask_for_mapping(titles, [*described, *(name for name in wanted or names if "[" not in name)])
        )
    columns = _without_repeated_series(list(matched.values()), by_title, file)
    return [_with_fit_keys(each, fit) for each in columns]


def _map_column(
    title: str, labels: Sequence[str], column: MatchedColumn | None, described: Described, system: System
) -> MatchedColumn:
    """Match a column with what `fit.columns` names: series of the model, or one of `[observations]`."""
    if len(labels) == 1 and labels[0] in described and not _spell_label(system, labels[0]):
        return MatchedColumn(title, described[labels[0]], labels[0])
    spelled = tuple(_spell_label(system, label) or label for label in labels)
    settings = column.settings if column else ObservationSettings()
    return MatchedColumn(title, settings.model_copy(update={"series": spelled}), title)


def _ask_for_mapping(titles: list[str], names: list[str]) -> str:
    """The message for a file with no known column. Its example pairs a title and a name that share words."""

    def count_shared_words(pair: tuple[str, str]) -> float:
        in_title, in_name = (set(reduce_to_words(text).split()) for text in pair)
        return len(in_title & in_name) / (len(in_name) or 1)

    title, name = max(product(titles, names or ["SERIES"]), key=count_shared_words)
    return (
        f"fit.data has no column named after a state. It has {', '.join(titles)}; the model has "
        f'{", ".join(names)}. Map them, as in fit.columns = {{ "{title}" = "{name}" }}.'
    )


def _refuse_unknown_names(
    titles: list[str], fit: FitSettings, described: Described, system: System, names: list[str]
) -> None:
    """Refuse keys of `[fit]` that name a series which the model lacks, or a column which the file lacks."""
    mistakes = [
        f"fit.series: the model has no {name}. {suggest_word(name, names)}"
        for name in fit.series or ()
        if _spell_label(system, name) != name
    ]
    for key in ("columns", "cumulative", "delay", "reported"):
        mistakes += [
            f"fit.{key}: {fit.data.name} has no series {column}. {suggest_word(column, titles)}"
            for column in getattr(fit, key) or ()
            if not match_name_loosely(column, titles)
        ]
    for column, labels in fit.columns.items():
        if len(labels) == 1 and labels[0] in described:
            continue
        spelled = [_spell_label(system, label) for label in labels]
        mistakes += [
            f"fit.columns.{column}: the model has no {label}. {suggest_word(label, names)}"
            for label, found in zip(labels, spelled, strict=True)
            if not found
        ]
        if len(set(rows := find_rows(system, list(filter(None, spelled))))) < len(rows):
            mistakes.append(f"fit.columns.{column} counts a state twice.")
    raise_mistakes(mistakes)


def _without_repeated_series(
    columns: list[MatchedColumn], by_title: set[str], file: str
) -> list[MatchedColumn]:
    """Of columns whose titles name the same series, keep the plain count. Refuse them if there is none."""
    kept = []
    for column in columns:
        twins = [each for each in columns if each.settings.series == column.settings.series]
        parts = {each.title: parse_column_title(each.title) for each in twins}
        plain = [title for title, each in parts.items() if not (each.unit or each.is_average or each.group)]
        if len(twins) == 1 or column.title not in by_title or column.title in plain:
            kept.append(column)
        elif not plain and column is twins[0]:
            if len({each.group for each in parts.values()}) > 1:
                raise InputError(
                    f"{file}: the columns {' and '.join(parts)} are all named after "
                    f"{' + '.join(column.settings.series or ())}, and the model has no such groups of it. "
                    "Say what each one counts, with fit.columns."
                )
            kept.append(column)
    return kept


def _with_fit_keys(column: MatchedColumn, fit: FitSettings) -> MatchedColumn:
    """Fill in what the short forms `fit.delay` and `fit.cumulative` say of a column."""
    said: dict[str, Any] = {}
    if (delay := look_up_column(fit.delay, column.title, None)) is not None:
        said["delay"] = delay
    if fit.cumulative is not None and column.settings.cumulative is None:
        said["cumulative"] = match_name_loosely(column.title, fit.cumulative) is not None
    return replace(column, settings=column.settings.model_copy(update=said))
