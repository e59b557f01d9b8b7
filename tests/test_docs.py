"""Run the examples of the README and the manual, each page in an empty folder, and check what they show.

Blocks tagged `python` run, and so do the commands of blocks tagged `sh`. Those tagged `console` take longer,
and run only among the slow tests. A block with a title is written to that file instead. A block tagged
`output` must agree with what the block before it printed.
"""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from pydantic import BaseModel
from typer.testing import CliRunner

from epicontrol.cli import make_app
from epicontrol.scenario import analysis_settings, settings
from epicontrol.scenario.catalogue import DATA

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
NUMBER = r"\d[\d,]*(?:\.\d+)?"


def list_commands(text):
    """A block's commands, without those that install or test the package, or run the benchmark."""
    for line in text.replace("\\\n", " ").splitlines():
        for command in line.split(" && "):
            words = shlex.split(command.removeprefix(".venv/bin/"), comments=True)
            if words[:1] == ["epicontrol"] or (words[:1] == ["python"] and "benchmark" not in words[1]):
                yield words


def run_command(words):
    if words[0] == "python":
        arguments = [sys.executable, ROOT / words[1], *words[2:]]
        return subprocess.run(arguments, check=True, capture_output=True, text=True).stdout
    ran = CliRunner().invoke(make_app(), words[1:], catch_exceptions=False)
    assert ran.exit_code == 0, f"{words}\n{ran.output}"
    return ran.stdout


def is_printed(shown, printed):
    """Whether a line was printed, but for its spacing, what `...` stands for, and 1% in its numbers."""
    words = re.escape(" ".join(re.sub(NUMBER, "0", shown).split()))
    pattern = words.replace("0", f"({NUMBER})").replace(r"\.\.\.", ".*")
    expected = [float(each.replace(",", "")) for each in re.findall(NUMBER, shown)]
    matches = (re.fullmatch(pattern, " ".join(line.split())) for line in printed.splitlines())
    return any(
        [float(each.replace(",", "")) for each in match.groups()] == pytest.approx(expected, rel=0.01)
        for match in matches
        if match
    )


def test_a_wrong_line_of_output_is_caught():
    printed = "Deaths     1,204  people\nSolved in 14 steps. Verified."
    assert is_printed("Deaths 1,200 people", printed) and is_printed("Solved ... Verified.", printed)
    assert not is_printed("Deaths 1,100 people", printed) and not is_printed("Cases 1,204 people", printed)


def list_runs():
    for page in PAGES:
        blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
        languages = {
            kind for kind, _, text in blocks if kind in ("sh", "console") and any(list_commands(text))
        }
        if "sh" in languages or any(each[:2] == ("python", "") for each in blocks):
            yield pytest.param(page, ("sh",), id=page.stem)
        if "console" in languages:
            yield pytest.param(page, ("sh", "console"), id=f"{page.stem}-console", marks=pytest.mark.slow)


@pytest.mark.parametrize(("page", "shells"), list(list_runs()))
def test_the_examples_run(page, shells, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # These stand for the reader's own hospital files.
    rows = pd.read_csv(DATA / "spf_occupancy_france_2020.csv", comment="#")
    rows.query("date <= '2020-10-19'").to_csv("patients.csv", index=False)
    rows.query("date <= '2020-10-19'").tail(7).to_csv("new_rows.csv", index=False)
    names, printed = {"__name__": "example"}, None
    for language, title, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(text, encoding="utf-8")
        elif language == "python":
            capsys.readouterr()
            exec(compile(text, str(page), "exec"), names)
            printed = capsys.readouterr().out
        elif language in ("sh", "console"):
            printed = "".join(map(run_command, list_commands(text))) if language in shells else None
        elif language == "output" and printed is not None:
            for line in filter(str.strip, text.splitlines()):
                assert is_printed(line, printed), f"{line}\n\nis not in\n\n{printed}"


def test_the_page_of_commands_is_up_to_date():
    page = runpy.run_path(str(ROOT / "scripts" / "dev" / "commands.py"))["write_page"]()
    assert (ROOT / "docs" / "commands.md").read_text(encoding="utf-8") == page
    assert "| None |" not in page


def test_every_scenario_key_is_in_a_table_of_the_manual():
    lines = [line for page in PAGES for line in page.read_text(encoding="utf-8").splitlines()]
    named = {
        name
        for line in lines
        if line.startswith("| `")
        for name in re.findall(r"`\[?(?:\w+\.)*(\w+)\]?`", line.split("|")[1])
    }
    tables = {
        each
        for module in (settings, analysis_settings)
        for each in vars(module).values()
        if isinstance(each, type) and issubclass(each, BaseModel)
    }
    keys = {key for table in tables for key in table.model_fields}
    assert not keys - named - set(re.findall(r"`\[(\w+)[\].]", " ".join(lines)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_block_that_needs_a_checkout_says_so(page):
    for language, _, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language not in ("sh", "console") or "scripts/" not in text or "# In a checkout" in text


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
