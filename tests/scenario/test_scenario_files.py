import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtegrad._errors import InputError
from rtegrad._input.spelling import keyword, parse_integer, parse_number
from rtegrad._methods.registry import METHODS
from rtegrad._scenario.bundled import bundled_names, bundled_summary, bundled_text
from rtegrad._scenario.loading import load, parse_override
from rtegrad._scenario.schema.keys import Root

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = """\
name: Zürich
domain:
  bounds: [[-2, 2]]
  cells: [8]
time:
  final: 0.5
  step: 0.01
medium:
  sigma: 2
initial: 2/pi * exp(-4*x^2)
objective:
  kind: phase_space
  target: vx
solver:
  method: potd
  particles: 1000000
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, overrides=None, encoding="utf-8"):
        Path("a.yaml").write_bytes(text.encode(encoding))
        return load("a.yaml", overrides)

    return read


def faults(read, text, overrides=None):
    with pytest.raises(InputError) as caught:
        read(text, overrides)
    return str(caught.value).splitlines()


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("\n", "\r\n"),
        ("1000000", "1e6"),
        ("1000000", "1E6"),
        ("1000000", "1_000_000"),
        ("1000000", "'1.0e+6'"),
        ("1000000", "10^6"),
        ("0.01", "1e-2"),
        ("0.01", "1/100"),
        ("sigma: 2", 'Sigma:\t"2"'),
        ("sigma: 2", "sigma:\xa02  # per mm"),
        ("potd", "P-OTD"),
        ("phase_space", "Phase-Space"),
        ("solver", "SOLVER"),
        ("[8]", "8"),
        ("[8]", "[08]"),
        ("[[-2, 2]]", "[\u22122, 2]"),
        ("2/pi * exp(-4*x^2)", "2/π \u00d7 np.exp(\u22124*x²)"),
        ("2/pi * exp", ">\n  2/pi *\n  exp"),
        ("  method: potd", "  <<: [&a {method: potd, particles: 5}, *a, {method: fvm}]"),
        ("name:", "---\ntruth:\nname:"),
    ],
)
def test_spellings_give_the_clean_scenario(read, clean, typed):
    assert read(CLEAN.replace(clean, typed)).to_yaml() == read(CLEAN).to_yaml()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_give_the_clean_scenario(read, encoding):
    scenario = read(CLEAN, encoding=encoding)
    assert scenario.to_yaml() == read(CLEAN).to_yaml()
    assert bool(scenario.notes) == (encoding == "cp1252")


def test_all_faults_come_at_once_in_order(read):
    text = (
        CLEAN.replace("  step: 0.01", "  step: 0,01")
        .replace("sigma: 2", "sigma: x\n  absorption: {file: gone.csv}\n  anisotropy: 1")
        .replace("exp(", "exq(")
        .replace("target: vx", "target: vy")
        .replace("  method: potd", "\tmethod: potd\n  fvm: {ordr: 2}\n  Method: fvm")
    )
    expected = [
        "a.yaml:7: time.step: .*decimal point",
        "a.yaml:9: medium.sigma: .*x = -1.* negative",
        "a.yaml:10: medium.absorption: gone.csv: no such file",
        "a.yaml:11: medium.anisotropy: .*less than 1",
        "a.yaml:12: initial: .*Did you mean 'exp'",
        "a.yaml:15: objective.target: vy cannot be used: the domain is 1D",
        "a.yaml:17: method: .*tab",
        "a.yaml:18: solver.fvm.ordr: unknown key. Did you mean 'order'",
        "a.yaml:19: solver.method: .*repeated.*line 17",
    ]
    for line, pattern in zip(faults(read, text), expected, strict=True):
        assert re.match(pattern, line), line


ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}, *a{n}]\n" for n in range(25)
)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (CLEAN.replace("sigma", "sigmma"), ":9: medium.sigmma: unknown key. Did you mean 'sigma'"),
        (CLEAN.replace("initial", "inital"), ":10: inital: unknown key"),
        (CLEAN.replace("kind", "knd"), ":12: objective.knd: unknown key"),
        (CLEAN.replace("  particles", "particles"), ":16: particles: .*solver.particles"),
        (CLEAN.replace("  final: 0.5\n", ""), ":5: time.final: the key is missing"),
        (CLEAN.replace("sigma: 2", "sigma: .nan"), ":9: medium.sigma: .*NaN"),
        (CLEAN.replace("sigma: 2", "sigma: [2"), ":10: this is not valid YAML.*line 9"),
        (CLEAN.replace("2\n", "!!python/name:os.getcwd\n"), ":9: medium.sigma: the YAML tag"),
        (CLEAN + "---\na: 1", ":18: a second YAML document"),
        (CLEAN + "\x07", r":17: the character U\+0007"),
        ("", ":1: the file is empty"),
        ("a: " + "[" * 5000, ":1: .*limit of 32 levels"),
        ("a: &a [*a]", ":1: a: .*limit of 32 levels"),
        (ALIAS_BOMB, r":\d+: .*limit of 1,000,000 values"),
        ("#" * 5 * 2**20, ":1: .*limit of 4 MB"),
    ],
    ids=range(15),
)
def test_one_fault_gets_one_line(read, text, fault):
    (line,) = faults(read, text)
    assert re.match(f"a.yaml{fault}", line), line


def test_errors_in_overrides_give_no_line(read):
    lines = faults(read, CLEAN, {"solver.particles": 0, "solvr.seed": 1, "domain.cells.0": "x"})
    assert sorted(line.split(": ")[:2] for line in lines) == [
        ["option or argument", key] for key in ("domain.cells", "solver.particles", "solvr")
    ]


def test_later_errors_are_located(read):
    scenario = load(read(CLEAN + "experiments: [{}]"), {"solver.seed": 3})
    for key, start in {
        "solver.method": "a.yaml:15: solver.method",
        "solver.fvm.order": "a.yaml:14: solver.fvm.order",
        "experiments.0.initial": "a.yaml:10: initial",
        "solver.seed": "option or argument: solver.seed",
    }.items():
        assert str(scenario._error(key, "no.")) == f"{start}: no."


def test_set_values(read):
    texts = [
        "Domain.Cells=[4]",
        "medium.sigma=max(x, 1) * (x >= -9)",
        "name=a: b: c",
        "solver.seed=1e30",
    ]
    scenario = read(CLEAN, dict(map(parse_override, texts)))
    assert scenario.sigma.tolist() == [1, 1, 1, pytest.approx(1.5)]
    assert (scenario.name, scenario._solver.seed) == ("a: b: c", 10**30)
    assert parse_override("experiments[0].initial={file: a}") == (
        "experiments.0.initial",
        {"file": "a"},
    )
    for text in ("solver.seed", "=1", "solver..seed=1"):
        with pytest.raises(InputError):
            parse_override(text)


def test_data_files_are_found_from_the_scenario_and_read_once(tmp_path):
    folder = tmp_path / "mes données"
    (folder / "é t").mkdir(parents=True)
    data = folder / "é t" / "π 1.csv"
    data.write_text("1,2,3,4,5,6,7,8")
    text = CLEAN.replace("sigma: 2", "sigma: {file: é t\\π 1.csv}")
    (folder / "scenario.yaml").write_text(text, encoding="utf-8")
    scenario = load(folder)
    data.write_text("0,0,0,0,0,0,0,-1")
    assert load(scenario, {"solver.seed": 1}).sigma.tolist() == list(range(1, 9))
    with pytest.raises(InputError, match=r"at \[7\] of .*1.csv is negative"):
        load(scenario, {"medium.sigma": data})


@pytest.mark.parametrize("name", ["../../x", "[bold]a", "$x_$", "007", "null", "a\tb\nc: #", "é😀"])
def test_names_stay_text(read, name):
    assert read(read(CLEAN, {"name": name}).to_yaml()).name == name


def test_bundled_scenarios(read):
    assert "inverse_2d" in bundled_names()
    for name in bundled_names():
        assert load(name).name == name
        assert bundled_summary(name) in bundled_text(name)
    assert load("inverse_1d.yaml").sigma.shape == (80,)
    Path("inverse_1d.yaml").write_text(CLEAN, encoding="utf-8")
    assert load("inverse_1d.yaml").sigma.shape == (8,)
    with pytest.raises(InputError, match="Did you mean 'inverse_2d'"):
        load("invers_2d")


def test_option_readers():
    assert [parse_integer(text) for text in ("1e6", "1_000_000", " 1000000.0")] == [10**6] * 3
    assert parse_integer("18446744073709551617") == 2**64 + 1
    assert (parse_number("1E-2"), keyword("P-DTO", METHODS)) == (0.01, "pdto")
    for text in ("1.5", "inf", "1e999999999", "1,000", ""):
        with pytest.raises(InputError):
            parse_integer(text)
    with pytest.raises(InputError, match="not finite"):
        parse_number("nan")
    with pytest.raises(InputError, match="Did you mean 'coupled'"):
        keyword("coupld", METHODS)


def test_heavy_libraries_are_imported_late():
    code = (
        "import sys, rtegrad._input.spelling, rtegrad._scenario.bundled\n"
        "assert not {'numpy', 'pydantic'} & set(sys.modules)\n"
        "from rtegrad._scenario.loading import load; load('inverse_1d')\n"
        "assert not {'numba', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_reference_page_covers_every_key():
    page = (Path(__file__).parents[2] / "docs" / "scenario.md").read_text(encoding="utf-8")
    # Experiments, sources and data files repeat keys that the page gives once.
    keys = {re.sub(r"^experiments\.|.*\.(?=(file|key)$)", "", key) for key in Root.all_keys()}
    keys = {re.sub(r"^sources\.", "initial.", key) for key in keys}
    assert {"solver.fvm.order", "objective.detectors.radius", "initial.width", "file"} <= keys
    assert [key for key in sorted(keys) if f"`{key}`" not in page] == []


PIECES = [*":-[]{},&*!|>'\"#%\n\t\\ 01", "<<: ", "&a ", "*a", "? ", "\n  ", '"\\U9', "~", "é"]


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.integers(0, len(CLEAN)), st.lists(st.sampled_from(PIECES), max_size=4), st.integers(0, 9))
def test_any_edit_gives_a_scenario_or_a_located_error(tmp_path_factory, at, pieces, cut):
    path = tmp_path_factory.getbasetemp() / "edited.yaml"
    path.write_text(CLEAN[:at] + "".join(pieces) + CLEAN[at + cut :], encoding="utf-8")
    try:
        scenario = load(path)
    except InputError as error:
        assert all(line.startswith(f"{path}:") for line in str(error).splitlines())
    else:
        assert np.all(scenario.sigma >= 0)


def test_a_printed_scenario_finds_its_bundled_data(tmp_path):
    (tmp_path / "mine.yaml").write_text(bundled_text("tomography_3d"), "utf-8")
    assert load(tmp_path / "mine.yaml").warnings == ()


def test_the_checkouts_configs_are_found_outside_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = load("configs/inverse_2d.yaml")
    assert found.to_yaml() == load("inverse_2d").to_yaml() and "bundled" in found.notes[0]
    (tmp_path / "configs").mkdir()  # the user's own, which lacks that file
    with pytest.raises(InputError, match="is not a file"):
        load("configs/inverse_2d.yaml")
