"""A short, seeded run of scripts/dev/fuzz.py."""

import runpy
from pathlib import Path

import pytest

from epicontrol.errors import InputError
from epicontrol.scenario.scenario import load_scenario
from epicontrol.tables.draws import read_draws
from epicontrol.tables.regions.regions import read_regions
from epicontrol.tables.source import DataFile


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(Path(__file__).parents[2] / "scripts/dev/fuzz.py"))["fuzz"]


def test_any_input_gives_a_result_or_an_input_error(script):
    assert script(0, 60, 30) == {}


def test_a_traceback_and_a_hang_are_found(script, monkeypatch):
    def hang(file):
        while True:
            pass

    monkeypatch.setitem(script.__globals__, "READERS", {"broken": lambda file: 1 / 0, "stuck": hang})
    monkeypatch.setitem(script.__globals__, "HANG", 0.05)
    assert {place.split()[0] for place in script(0, 1, 1)} >= {"ZeroDivisionError", "Hang"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"horizon = {10**400}", "horizon: is too large"),
        (f"data.parameters = {10**400}", "data.parameters: is too large"),
        (f"parameters.recovery_rate = {{ time = [{10**400}], value = [1] }}", "is too large"),
        (f"horizon = {'9' * 5000}", "not valid TOML"),
        (f"horizon = {'[' * 5000}", "not valid TOML"),
        (f'fit.data = "{"x" * 500}"', "cannot be read"),
        (f'model = "{"x" * 500}"', "is unknown"),
    ],
    ids=range(7),
)
def test_extreme_scenarios_are_refused(tmp_path, line, message):
    (path := tmp_path / "s.toml").write_text(f'extends = "miclo2020/example"\n{line}')
    with pytest.raises(InputError, match=message):
        load_scenario(path)


@pytest.mark.parametrize("cell", ["[" * 5000, "[" + "9" * 400 + "]", "{" + '""a"":[' * 3000])
def test_a_draw_that_is_too_deep_or_too_large_is_refused(cell):
    with pytest.raises(InputError, match="row 2"):
        read_draws(DataFile("draws.csv", f'r0,share\n2,"{cell}"\n'.encode()), ["r0", "share"])


def test_a_coupling_with_two_unlike_headers_is_refused():
    people = DataFile("people.csv", b"code,0-59,60+\n01,10,20\n2A,30,40")
    links = b"from|1,234|people\n01|01|30\n{}|2A|10\n2A|2A|90\n2A|01|:\nfrom|to|people\n01|01|30\n2A|2A|90\n"
    with pytest.raises(InputError, match="needs one header"):
        read_regions(people, DataFile("links.csv", links))
