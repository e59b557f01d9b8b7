"""Draw a model's flow diagram: a box for each compartment, and arrows for the flows between them."""

from collections import defaultdict
from itertools import pairwise
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from epicontrol.present.style import make_panels
from epicontrol.present.view import ResultView, capitalise

_Link = tuple[str, str]
_FILLS = {"infected": "#FBE3C0", "dead": "#DDDDDD"}
_LINE: dict[str, Any] = {"color": "#555555", "linewidth": 0.9}
_OUTSIDE = "outside of "
"""The prefix that names the invisible node at the outer end of a flow into or out of the population."""


def draw_flow_diagram(view: ResultView) -> Figure | None:
    """Draw the compartments as boxes and the flows as arrows. Return None if no flow joins two places."""
    links: dict[_Link, list[str]] = defaultdict(list)
    within: dict[str, list[str]] = defaultdict(list)
    for name, source, target in view.layout.get("flows", ()):
        if source == target:
            within[source].append(view.get_label(name))
        else:
            links[source or _OUTSIDE + name, target or _OUTSIDE + name].append(view.get_label(name))
    if not links:
        return None
    rows: dict[Any, int] = dict.fromkeys(within, 0) | _assign_compartments_to_rows(list(links))
    # An arrow gets a node of its own in each row that it crosses, so that it runs through no box or label.
    routes: dict[_Link, list[Any]] = {}
    for link in links:
        first, last = (rows[end] for end in link)
        between = {(link, row): row for row in range(first, last, 1 if last > first else -1)[1:]}
        routes[link] = [link[0], *between, link[1]]
        rows |= between
    places = _place_nodes(rows, list(routes.values()))
    figure, (axes,) = make_panels(1, height=0.42 * (max(rows.values()) + 1))
    axes.set(xlim=(0, 1), ylim=(max(rows.values()) + 0.6, -0.6))
    axes.axis("off")
    states = [name for name in rows if isinstance(name, str) and not name.startswith(_OUTSIDE)]
    boxes = {name: _draw_box(axes, view, name, places[name], within[name]) for name in states}
    for link, route in routes.items():
        points = [places[node] for node in route]
        axes.plot(*zip(*points[:-1], strict=True), linestyle="-", **_LINE)
        head = {"arrowstyle": "-|>", "patchB": boxes.get(link[1]), "shrinkA": 0, "shrinkB": 1, **_LINE}
        # The arrowhead is drawn after the boxes, because it stops at a box whose size is only then known.
        axes.annotate("", points[-1], points[-2], arrowprops=head, zorder=4)
        plate = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        text = fill(", ".join(links[link]), 18)
        axes.text(*points[1], text, ha="center", va="center", fontsize=7.5, bbox=plate, zorder=5)
    return figure


def _draw_box(
    axes: Any, view: ResultView, compartment: str, place: tuple[float, int], inner_flows: list[str]
) -> Any:
    """Draw one compartment's labelled box, and return its outline for arrows to stop at."""
    colour = _FILLS.get(view.layout["series"][compartment]["role"], "#D6E9F5")
    text = fill(capitalise(view.get_label(compartment)), 22)
    if inner_flows:
        text += f"\n(within it: {', '.join(inner_flows)})"
    look = {"boxstyle": "round,pad=0.45", "facecolor": colour, "edgecolor": "#555555", "linewidth": 0.8}
    return axes.text(*place, text, ha="center", va="center", fontsize=8.5, bbox=look).get_bbox_patch()


def _assign_compartments_to_rows(links: list[_Link]) -> dict[str, int]:
    """Give each compartment a row of the diagram, two rows below the lowest compartment that feeds it.

    An arrow that would close a loop is ignored here, and so points upwards.
    """
    forward: list[_Link] = []

    def has_path(start: str, end: str) -> bool:
        reached = [start]
        for node in reached:
            reached += {target for source, target in forward if source == node} - set(reached)
        return end in reached

    for link in links:
        if not has_path(link[1], link[0]):
            forward.append(link)
    rows = dict.fromkeys((end for link in links for end in link), 0)
    for _ in range(len(rows)):
        for source, target in forward:
            rows[target] = max(rows[target], rows[source] + 2)
    return rows | {source: rows[target] - 2 for source, target in links if source.startswith(_OUTSIDE)}


def _place_nodes(rows: dict[Any, int], routes: list[list[Any]]) -> dict[Any, tuple[float, int]]:
    """Give each node of the diagram its position, as (fraction of the width, row).

    Each row is sorted by where its nodes' neighbours lie, in a few passes, which avoids most crossed arrows.
    """
    neighbours, members = defaultdict(list), defaultdict(list)
    for route in routes:
        for one, other in pairwise(route):
            neighbours[one].append(other)
            neighbours[other].append(one)
    for node, row in rows.items():
        members[row].append(node)
    across: dict[Any, float] = {}

    def space_nodes_across_row(nodes: list[Any]) -> None:
        for place, node in enumerate(nodes):
            across[node] = (place + 0.5) / len(nodes)

    for nodes in members.values():
        space_nodes_across_row(nodes)
    for side in (-1, 1, -1, 1, -1):
        for row in sorted(members, reverse=side > 0):
            pull = {}
            for node in members[row]:
                beside = [other for other in neighbours[node] if rows[other] == row + side]
                pull[node] = float(np.mean([across[other] for other in beside or [node]]))
            members[row].sort(key=pull.__getitem__)
            space_nodes_across_row(members[row])
    return {node: (across[node], row) for node, row in rows.items()}
