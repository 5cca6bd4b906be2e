"""Exports are read back by other readers than the writers', and as scenario input."""

import csv
import shutil

import nibabel
import numpy as np
import pytest
from scipy.io import loadmat

import rtegrad
from rtegrad._export import mat_file
from tests.frameworks.cases import modulated, probed
from tests.support import DATA, command, small

NAMES = ["=1+1", "@SUM(A1)", " -2", "1/2", 'é, "x";=2', "scalp"]
EXACT = {"solver.method": "fvm", "solver.fvm": {"order": 2, "velocities": 8}, "time.step": 0.2}


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def sensitivity():
    """Complex, coarsened unevenly, and with tissues whose names a spreadsheet would evaluate."""
    medium = {"labels": "1 + (x > 0)", "tissues": {1: {"name": NAMES[0]}, 2: {"name": NAMES[4]}}}
    changes = {f"medium.{key}": value for key, value in medium.items()}
    changes |= {"name": "+cmd", "solver.coarsen": 3, "solver.particles": 2e3}
    return rtegrad.jacobian(modulated(changes))


@pytest.mark.parametrize("job", ["run", "simulate", "optimize", "compare", "convergence"])
def test_stored_folders_of_format_1_export(job, tmp_path):
    stored = rtegrad.read(DATA / "format_1" / job)
    for kind in ("csv", "nifti", "mat"):
        rtegrad.export(stored.folder, kind, out=tmp_path)
    matlab = loadmat(tmp_path / "result.mat", simplify_cells=True)
    assert matlab["summary"]["command"] == job
    numbers = {
        value for path in tmp_path.glob("*.csv") for row in rows(path) for value in row.values()
    }
    for name, values in stored.arrays.items():
        np.testing.assert_array_equal(matlab[name], values.squeeze())
        if name != "x" and values.dtype != bool:
            assert {repr(one) for one in values.ravel().tolist() if one == one} <= numbers, name
    image = nibabel.load(tmp_path / "sigma.nii.gz")
    np.testing.assert_array_equal(image.get_fdata().ravel(), stored.sigma)
    assert image.affine[0, 3] == pytest.approx(stored.x[0])


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    ("kind", "given"),
    [
        ("csv", {"file": "sigma.csv"}),
        ("nifti", {"file": "sigma.nii.gz"}),
        ("mat", {"file": "result.mat", "key": "sigma"}),
    ],
)
def test_a_field_reads_back_as_input(dimension, kind, given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = rtegrad.read(DATA / "format_1" / "simulate")
    scenario = small(dimension)
    grid = scenario._problem.grid
    arrays = {"sigma": scenario.sigma, "bounds": np.array(grid.bounds)}
    result = rtegrad.Result(arrays | dict(zip("xyz", grid.centres, strict=False)), stored.summary)
    rtegrad.export(result, kind, out=".")
    again = rtegrad.load(scenario, {"medium.sigma": given})
    np.testing.assert_array_equal(again.sigma, scenario.sigma)
    assert not again.warnings


def test_readings_have_a_row_for_each_channel_and_fields_a_file_for_each_source(tmp_path):
    result = rtegrad.simulate(probed(EXACT))
    rtegrad.export(result, out=tmp_path)
    table = rows(tmp_path / "readings.csv")
    assert list(table[0]) == ["source", "detector", "gate", "value", "stderr"] and len(table) == 6
    for row in table:
        place = tuple(int(row[title]) for title in ("source", "detector", "gate"))
        assert float(row["value"]) == result.readings[place]
    second = np.loadtxt(tmp_path / "density_source1.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(second[:, 2].reshape(8, 6), result.density[1])
    rtegrad.export(result, "nifti", out=tmp_path)
    volumes = nibabel.load(tmp_path / "density.nii.gz").get_fdata()
    np.testing.assert_array_equal(volumes[:, :, 0, 1], result.density[1])


def test_a_complex_coarse_jacobian_keeps_its_values_and_places(sensitivity, tmp_path):
    rtegrad.export(sensitivity, "csv", out=tmp_path)
    table = np.genfromtxt(tmp_path / "jacobian_sigma.csv", delimiter=",", names=True)
    assert table.dtype.names == ("source", "detector", "frequency", "x", "y", "real", "imaginary")
    table = table.reshape(sensitivity.jacobian_sigma.shape)
    np.testing.assert_array_equal(
        table["real"] + 1j * table["imaginary"], sensitivity.jacobian_sigma
    )
    np.testing.assert_allclose(table["x"][0, 0, :, 0], sensitivity.jacobian_x)
    assert list(rows(tmp_path / "readings.csv")[0])[2:5] == ["frequency", "real", "imaginary"]
    rtegrad.export(sensitivity, "nifti", out=tmp_path)
    image = nibabel.load(tmp_path / "jacobian_sigma_imaginary.nii.gz")
    np.testing.assert_array_equal(image.dataobj[:, :, 0, 2], sensitivity.jacobian_sigma[1, 0].imag)
    centre = [sensitivity.jacobian_x[1], sensitivity.jacobian_y[1]]
    np.testing.assert_allclose((image.affine @ [1, 1, 0, 1])[:2], centre, rtol=1e-6)


def test_a_users_text_stays_text(sensitivity, tmp_path):
    fitted = {name: {"absorption": -0.5, "absorption_stderr": None} for name in NAMES}
    result = rtegrad.Result(sensitivity.arrays, sensitivity.summary | {"fitted": fitted})
    rtegrad.export(result, out=tmp_path)
    table = rows(tmp_path / "fitted.csv")
    written = ["'=1+1", "'@SUM(A1)", "' -2", "'1/2", 'é, "x";\'=2', "scalp"]
    assert [row["tissue"] for row in table] == written
    assert (table[0]["absorption"], table[0]["absorption_stderr"]) == ("-0.5", "")
    assert rows(tmp_path / "tissues.csv")[0] == {"label": "1", "name": "'=1+1"}
    assert [row["tissue"] for row in rows(tmp_path / "path_lengths.csv")] == written[::4] * 2
    assert {"name": "name", "value": "'+cmd"} in rows(tmp_path / "summary.csv")
    summary = loadmat(*rtegrad.export(result, "mat", out=tmp_path), simplify_cells=True)["summary"]
    assert [row["name"] for row in summary["fitted"]] == NAMES


def volume_scenario(folder, affine, unit="mm"):
    labels = np.random.default_rng(0).integers(1, 4, (4, 5, 6), np.uint8)
    image = nibabel.Nifti1Image(labels, affine)
    image.header.set_xyzt_units(unit)
    image.to_filename(folder / "head.nii.gz")
    scenario = {
        "units": {"length": "cm", "time": "ns"},
        "time": {"final": 0.01},
        "medium": {"labels": {"file": str(folder / "head.nii.gz")}, "sigma": "20 + x + 2*y + 3*z"},
        "initial": 1,
        "solver": {"particles": 100},
    }
    return image, rtegrad.load(scenario)


TURNED = np.array([[0, 0, -2, 11], [-1.5, 0, 0, 7], [0, 1, 0, -3], [0, 0, 0, 1]])
TILTED = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.2)) @ TURNED


@pytest.mark.parametrize(("affine", "unit"), [(TURNED, "micron"), (TILTED, "mm"), (None, "mm")])
def test_nifti_lies_over_the_volume_that_came_in_once_that_is_gone(affine, unit, tmp_path):
    _, scenario = volume_scenario(tmp_path, affine, unit)
    given = nibabel.load(tmp_path / "head.nii.gz", mmap=False)
    labels = np.asarray(given.dataobj)
    first = rtegrad.simulate(scenario, out=tmp_path, plots=False)
    (tmp_path / "head.nii.gz").unlink()
    for result in (first, rtegrad.simulate(first.folder, out=tmp_path, plots=False)):
        rtegrad.export(result.folder, "nifti")
        image = nibabel.load(result.folder / "labels.nii.gz")
        np.testing.assert_array_equal(image.dataobj, labels)
        np.testing.assert_allclose(image.affine, given.affine, atol=1e-6)
        assert image.header.get_xyzt_units()[0] == unit


def test_coarse_blocks_lie_where_they_are_in_a_flipped_volume(tmp_path):
    result = rtegrad.simulate(volume_scenario(tmp_path, TURNED)[1])
    centres = [
        result.arrays[axis][0] + (0.5 + 2 * np.arange(n)) * np.diff(result.arrays[axis])[0]
        for axis, n in zip("xyz", (3, 2, 3), strict=True)
    ]
    x, y, z = np.meshgrid(*centres, indexing="ij")
    result.arrays |= {f"jacobian_{axis}": one for axis, one in zip("xyz", centres, strict=True)}
    result.arrays["jacobian_sigma"], result.summary["coarsen"] = (
        (x + 10 * y + 100 * z)[None, None],
        2,
    )
    rtegrad.export(result, "nifti", out=tmp_path)
    image = nibabel.load(tmp_path / "jacobian_sigma.nii.gz")
    millimetres = nibabel.affines.apply_affine(
        image.affine, np.moveaxis(np.indices(image.shape), 0, -1)
    )
    np.testing.assert_allclose(image.get_fdata(), millimetres @ [0.1, 1, 10], atol=1e-3)


def test_the_command_lists_its_files_and_names_its_formats(tmp_path):
    folder = shutil.copytree(DATA / "format_1" / "run", tmp_path / "run")
    assert command("export", folder, "--format", "mat").stdout.strip() == str(folder / "result.mat")
    refused = command("export", folder, "--format", "xlsx")
    assert refused.returncode == 2 and "nifti" in refused.stderr


def test_what_cannot_be_written_is_refused(sensitivity, tmp_path, monkeypatch):
    with pytest.raises(rtegrad.InputError, match="out: this result is not stored"):
        rtegrad.export(sensitivity)
    (tmp_path / "file").touch()
    with pytest.raises(rtegrad.InputError, match="it is a file"):
        rtegrad.export(sensitivity, out=tmp_path / "file")
    monkeypatch.setattr(mat_file, "_MOST_BYTES", 100)
    with pytest.raises(rtegrad.InputError, match="Export as nifti"):
        rtegrad.export(sensitivity, "mat", out=tmp_path)


@pytest.mark.parametrize("sources", [(), (2,)])
def test_gains_are_named_by_channel_and_applied_to_the_readings(sources, tmp_path):
    stored = rtegrad.read(DATA / "format_1" / "simulate")
    gains = np.broadcast_to([10, np.nan, 30], (*sources, 3))
    arrays = {name: stored.arrays[name] for name in ("bounds", "x")}
    arrays |= {"readings": np.full((*sources, 3, 2), 2.0), "gains": gains}
    rtegrad.export(rtegrad.Result(arrays, stored.summary), "csv", out=tmp_path)
    last = {"source": str(len(sources)), "detector": "2", "value": "30.0"}
    assert rows(tmp_path / "gains.csv")[-1] == last
    written = [(row["value"], row["value_with_gain"]) for row in rows(tmp_path / "readings.csv")]
    assert written[-6::2] == [("2.0", "20.0"), ("2.0", ""), ("2.0", "60.0")]


def test_a_gain_scales_both_parts_of_a_complex_reading(tmp_path):
    stored = rtegrad.read(DATA / "format_1" / "simulate")
    arrays = {name: stored.arrays[name] for name in ("bounds", "x")}
    arrays |= {"readings": np.full((2, 1), 3 - 4j), "gains": np.array([10.0, 20.0])}
    rtegrad.export(rtegrad.Result(arrays, stored.summary), "csv", out=tmp_path)
    last = rows(tmp_path / "readings.csv")[-1]
    assert (last["real_with_gain"], last["imaginary_with_gain"]) == ("60.0", "-80.0")


def test_text_in_a_matlab_file_is_utf_16_which_octave_reads_whole(tmp_path):
    stored = rtegrad.read(DATA / "format_1" / "run")
    own = {"tissues": {"1": "Schädel", "2": "頭皮"}, "notes": ["µs", ""], "seed": 2**60}
    (path,) = rtegrad.export(
        rtegrad.Result(stored.arrays, stored.summary | own), "mat", out=tmp_path
    )
    assert "Schädel".encode("utf-16")[2:] in path.read_bytes()
    summary = loadmat(path, simplify_cells=True)["summary"]
    assert summary["tissues"] == [{"label": 1, "name": "Schädel"}, {"label": 2, "name": "頭皮"}]
    assert (summary["notes"][0], summary["seed"], summary["partial"]) == ("µs", str(2**60), False)
    assert summary["objective"] == stored.objective
