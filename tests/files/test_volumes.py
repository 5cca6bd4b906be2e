"""NIfTI and MATLAB files, read through scenarios."""

import gzip
import itertools

import h5py
import nibabel
import numpy as np
import pytest
from scipy.io import savemat

import rtegrad
from rtegrad import InputError

pytestmark = pytest.mark.filterwarnings("error")

RAMP = np.arange(1, 25, dtype=np.int16).reshape(2, 3, 4)
AFFINE = np.array([[2, 0, 0, 11], [0, 0.5, 0, -4.75], [0, 0, 0.1, 0.05], [0, 0, 0, 1]])
BOUNDS = [[10, 14], [-5, -3.5], [0, 0.4]]
DOMAIN = {"bounds": BOUNDS, "cells": [2, 3, 4]}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def nifti(name="v.nii", values=RAMP, affine=AFFINE, unit="mm", kind=nibabel.Nifti1Image):
    image = kind(values, affine)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, name)
    return {"file": name}


def load(sigma, changes=None):
    return rtegrad.load({"time": {"final": 1}, "medium": {"sigma": sigma}, "initial": 1}, changes)


def assert_volume(scenario, values=RAMP, bounds=BOUNDS):
    np.testing.assert_allclose(scenario.sigma, values, rtol=1e-4)
    np.testing.assert_allclose(scenario._problem.grid.bounds, bounds, atol=1e-12)
    assert not scenario.warnings


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("name", ["v.nii", "v.nii.gz", "V.NII.GZ"])
def test_a_volume_stands_in_for_the_domain(name, kind):
    scenario = load(nifti(name, kind=kind))
    assert_volume(scenario)
    assert len(scenario._problem.grid.open_faces) == 6


def test_the_contents_say_whether_it_is_compressed(tmp_path):
    nifti("v.nii.gz")
    (tmp_path / "v.nii.gz").rename("v.nii")
    assert_volume(load({"file": "v.nii"}))


def test_every_orientation_gives_the_same_volume():
    flips = itertools.product([1, -1], repeat=3)
    for order, signs in itertools.product(itertools.permutations(range(3)), flips):
        image = nibabel.Nifti1Image(RAMP, AFFINE).as_reoriented(np.column_stack([order, signs]))
        nibabel.save(image, "v.nii")
        assert_volume(load({"file": "v.nii"}))


@pytest.mark.parametrize(
    ("unit", "factor"), [("meter", 100), ("mm", 0.1), ("micron", 1e-4), ("unknown", 0.1)]
)
def test_lengths_are_converted_if_the_scenario_has_units(unit, factor):
    plain = load(nifti(unit=unit))
    assert_volume(plain)
    assert any("Add units" in note for note in plain.notes) == (factor != 0.1)
    converted = rtegrad.load(plain, {"units.length": "cm"})
    assert_volume(converted, bounds=factor * np.array(BOUNDS))


def test_the_domain_follows_a_new_file_and_outlasts_an_array(tmp_path):
    scenario = load(nifti())
    other = nifti("w.nii", RAMP[:1], np.eye(4))
    unit_voxels = [[-0.5, 0.5], [-0.5, 2.5], [-0.5, 3.5]]
    assert_volume(rtegrad.load(scenario, {"medium.sigma": other}), RAMP[:1], unit_voxels)
    (tmp_path / "v.nii").unlink()
    assert_volume(rtegrad.load(scenario, {"solver.seed": 1}))
    assert_volume(rtegrad.load(scenario, {"medium.sigma": 2 * RAMP}), 2 * RAMP)


def test_scaled_integers_are_still_labels():
    image = nibabel.Nifti1Image(RAMP % 7 * 1.0, AFFINE)
    image.set_data_dtype(np.int16)
    nibabel.save(image, "v.nii")
    assert (nibabel.load("v.nii").get_fdata() != RAMP % 7).any()
    labels = load(1, {"medium.labels.file": "v.nii"})._problem.medium.labels
    np.testing.assert_array_equal(labels, RAMP % 7)


def test_a_file_with_no_orientation_is_not_flipped():
    image = nibabel.Nifti1Image(RAMP, None)
    image.header.set_zooms((2, 1, 4))
    nibabel.save(image, "v.nii")
    assert_volume(load({"file": "v.nii"}), bounds=[[-1, 3], [-0.5, 2.5], [-2, 14]])


def test_other_numbers_of_axes():
    assert_volume(load(nifti(values=RAMP[:, :, 0])), RAMP[:, :, 0], BOUNDS[:2])
    assert_volume(load(nifti(values=RAMP[..., None])))
    flat = {"domain": {"bounds": BOUNDS[:2], "cells": [2, 3]}}
    assert_volume(load(nifti(values=RAMP[:, :, :1]), flat), RAMP[:, :, 0], BOUNDS[:2])
    with pytest.raises(InputError, match="Give one volume"):
        load(nifti(values=np.stack([RAMP] * 2, axis=-1)))


def test_geometry_that_disagrees_is_warned_of():
    turn = np.eye(4)
    turn[:2, :2] = [[0.96, -0.28], [0.28, 0.96]]
    assert "tilted by 16 degrees" in load(nifti(affine=turn @ AFFINE)).warnings[0]
    assert_volume(load(nifti(), {"domain": DOMAIN}))
    assert "stretched" in load(nifti(), {"domain": DOMAIN, "units.length": "cm"}).warnings[0]
    moved = nifti("w.nii", affine=AFFINE + np.eye(4, k=3) * 2)
    assert "another place" in load(nifti(), {"medium.mua": moved}).warnings[0]


@pytest.mark.parametrize("damage", ["empty", "text", "cut", "cut_gzip", "checksum"])
def test_a_damaged_volume_is_one_fault_among_the_others(tmp_path, damage):
    nifti(values=np.ones((30, 30, 30)))
    whole = (tmp_path / "v.nii").read_bytes()
    packed = bytearray(gzip.compress(whole, compresslevel=0))
    packed[1000] ^= 1
    kinds = {"empty": b"", "text": b"1,2\n" * 200, "cut": whole[:-9], "cut_gzip": packed[:-99]}
    (tmp_path / "v.nii").write_bytes(kinds.get(damage, packed))
    with pytest.raises(InputError) as caught:
        load({"file": "v.nii"}, {"solver.seed": -1})
    assert len(str(caught.value).splitlines()) == 2
    assert "medium.sigma: v.nii: the file is damaged" in str(caught.value)


def save_new_matlab(name, variables):
    def write(group, values):
        for key, value in values.items():
            if isinstance(value, dict):
                write(group.create_group(key), value)
                group[key].attrs["MATLAB_class"] = np.bytes_("struct")
            elif isinstance(value, str):
                group[key] = np.array([[ord(char)] for char in value], np.uint16)
                group[key].attrs["MATLAB_class"] = np.bytes_("char")
            elif not value.size:
                group[key] = np.zeros(2, np.uint64)
                group[key].attrs["MATLAB_empty"] = 1
            else:
                group[key] = value.T.astype(np.uint8) if value.dtype == bool else value.T
                kind = {"bool": "logical"}.get(value.dtype.name, value.dtype.name)
                group[key].attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(name, "w", userblock_size=512) as file:
        write(file, variables)


@pytest.mark.parametrize("save", [savemat, save_new_matlab])
def test_matlab_files(save, tmp_path):
    def read(variables, key=None, cells=(2, 3, 4)):
        save("v.mat", variables)
        return load({"file": "v.mat", "key": key}, {"domain": DOMAIN | {"cells": cells}})

    assert_volume(read({"vol": RAMP, "title": "a head", "nothing": np.zeros((0, 0))}))
    assert_volume(read({"vol": RAMP > 5}), RAMP > 5)
    assert_volume(read({"vol": RAMP[:, :, 0]}, cells=(2, 3, 1)), RAMP[:, :, :1])
    several = {"cfg": {"vol": RAMP, "name": "x"}, "other": RAMP + 1}
    assert_volume(read(several, "cfg.vol"))
    with pytest.raises(InputError, match=r"several arrays.*cfg\.vol"):
        read(several)
    with pytest.raises(InputError, match="Did you mean 'other'"):
        read(several, "othr")
    with pytest.raises(InputError, match="Transpose"):
        read({"vol": RAMP.T})
    (tmp_path / "v.mat").write_bytes((tmp_path / "v.mat").read_bytes()[:-40])
    with pytest.raises(InputError, match=r"v\.mat: the file is damaged"):
        load({"file": "v.mat"}, {"domain": DOMAIN})
