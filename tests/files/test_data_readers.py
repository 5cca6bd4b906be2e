import io
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtegrad._errors import InputError
from rtegrad._files.arrays import read_array
from rtegrad._files.tables.frame import Frame
from rtegrad._files.tables.reader import expecting, read_values, text_contents
from rtegrad._files.text import decode
from rtegrad._input.value_checks import Layout

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)

CELLS = Layout((2, 3), ("x", "y"), ((0, 2), (0, 3)))
SQUARE = Layout((2, 2), ("x", "y"), ((0, 2), (0, 2)))
LINE = Layout((3,), ("x",), ((0, 3),))
BOX = Layout((1, 2, 2), ("x", "y", "z"), ((0, 1), (0, 2), (0, 2)))
READINGS = Layout((2, 3), ("detector", "gate"))
VALUES = np.array([[1.5, -2, 3], [4, 0.005, 1200.5]])
MATRIX = "1.5,-2,3\n4,5e-3,1200.5\n"


def read_table(text, key, layout):
    with expecting(layout):
        return read_values(text_contents(text, key), Frame(layout))[0]


def rows(form, offset=0.5):
    lines = [
        form.format(x=i + offset, y=j + offset, value=value)
        for (i, j), value in np.ndenumerate(VALUES)
    ]
    return "\n".join(reversed(lines))


@pytest.mark.parametrize(
    "text",
    [
        MATRIX,
        MATRIX.replace(",", ";").replace(".", ","),
        MATRIX.replace(",", "\t").replace(".", ","),
        MATRIX.replace(",", "   ").replace(".", ","),
        MATRIX.replace(",", ", ").replace("-2", "\u22122"),
        MATRIX.replace("\n", ",\n,,,\n\n"),
        '"1,5",-2,3\n4,"0,005","1200,5"',
        "sep=;\n1,5;-2;3\n4;0,005;1.200,5",
        '1.5,-2,3\n4,0.005,"1,200.5"',
        "Run 3 of 2024\n# a comment\n\na,b,c\n" + MATRIX + "% the end",
        "0,1,2\n" + MATRIX,
        ",0,1,2\n0,1.5,-2,3\n1,4,5e-3,1200.5",
        "x\\y,0.5,1.5,2.5\n0.5,1.5,-2,3\n1.5,4,5e-3,1200.5",
        rows("{x},{y},{value}"),
        "X (mm);Y (mm);sigma\n-;-;1/mm\n" + rows("{x};{y};{value}").replace(".", ","),
        "value,y_mm,x_mm,remark\n" + rows("{value},{y},{x},fine"),
        "# y x value\n" + rows("{y} {x} {value}"),
        "y [mm]  x [mm]  value\n" + rows("{y}  {x}  {value}"),
        ",x,y,value\n" + rows("7,{x},{y},{value}"),
        "ix,iy,value\n" + rows("{x},{y},{value}", offset=0),
    ],
    ids=range(20),
)
def test_forms_of_cell_values(text):
    np.testing.assert_array_equal(read_table(text, None, CELLS), VALUES)


@pytest.mark.parametrize(
    "text",
    [
        MATRIX,
        rows("{x},{y},{value}", offset=0),
        "Gate,Detector,Reading\n" + rows("{y},{x},{value}", offset=1),
        "detector,gate 1,gate 2,gate 3\n1,1.5,-2,3\n2,4,5e-3,1200.5",
        "name,early,middle,late\nleft,1.5,-2,3\nright,4,5e-3,1200.5",
    ],
    ids=range(5),
)
def test_forms_of_readings(text):
    np.testing.assert_array_equal(read_table(text, None, READINGS), VALUES)


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2.5\n1.25",
        "1.5,2.5,1.25",
        "sigma\n1,5\n2,5\n1,25",
        "# source strength\n1,5\n2,5\n1,25",
        "2.5,1.25\n0.5,1.5\n1.5,2.5",
        ",sigma\n0,1.5\n1,2.5\n2,1.25",
        "x,sigma\n0.5,1.5\n1.5,2.5\n2.5,1.25",
    ],
    ids=range(7),
)
def test_forms_in_one_dimension(text):
    assert read_table(text, None, LINE).tolist() == [1.5, 2.5, 1.25]


@pytest.mark.parametrize(
    "text", ["y\\x,0.5,1.5\n0.5,1,3\n1.5,2,4", "x0,x1\n1,3\n2,4", "x\\y,1.5,0.5\n0.5,2,1\n1.5,4,3"]
)
def test_a_matrix_is_read_as_it_is_labelled(text):
    assert read_table(text, None, SQUARE).tolist() == [[1, 2], [3, 4]]


def test_three_dimensions_need_coordinates():
    text = "z,y,x,f\n0.5,0.5,0.5,1\n0.5,1.5,0.5,3\n1.5,0.5,0.5,2\n1.5,1.5,0.5,4"
    assert read_table(text, None, BOX).tolist() == [[[1, 2], [3, 4]]]
    with pytest.raises(InputError, match="cannot hold a 3D field"):
        read_table("1,2\n3,4", None, BOX)


def test_key_picks_a_column():
    text = "x,y,other,Sigma (1/mm)\n" + rows("{x},{y},9,{value}")
    np.testing.assert_array_equal(read_table(text, "sigma", CELLS), VALUES)
    with pytest.raises(InputError, match="several columns"):
        read_table(text, None, CELLS)
    with pytest.raises(InputError, match="Did you mean 'other'"):
        read_table(text, "othr", CELLS)


@pytest.mark.parametrize(
    ("text", "layout", "cause"),
    [
        ("1,2\n3,4\n5,6", CELLS, r"shape \(3, 2\).*Transpose"),
        ("7,7,7\n" + MATRIX, CELLS, r"shape \(3, 3\)"),
        ("7,1,2,3\n7,4,5,6", CELLS, r"shape \(2, 4\)"),
        (MATRIX.replace("-2", "NaN"), CELLS, "'NaN' on line 1"),
        (MATRIX.replace("-2", ""), CELLS, "line 1 is missing"),
        (MATRIX.replace("1.5", "about 1.5"), CELLS, "line 1 is not a number"),
        ("a,b,c\n,1,2\n" + MATRIX, CELLS, "line 2 is missing"),
        ("1,2,3\n4,5\n6,7,8", CELLS, "line 2 has 2 entries"),
        ("1,200\t2\t3\n4\t5\t6", CELLS, "decimals or thousands"),
        ("1,5;2.5;3\n4;5;6", CELLS, "ambiguous"),
        ("x\\y,1.5,7\n0.5,1,2\n1.5,3,4", SQUARE, "y = 7 on line 1 is not a cell centre"),
        ("x,y,f\n" + rows("{x},{y},{value}", offset=0), CELLS, "not a cell centre"),
        ("x,y,f\n" + rows("{x},0.5,{value}"), CELLS, "same cell"),
        ("x,y,f\n0.5,0.5,1", CELLS, "1 rows"),
        ("10,5\n20,7\n30,3", LINE, "one number or two"),
        ("1,5\n2,5\n3,5", LINE, "one number or two"),
        ("0.5,1\n1.5,2\n2.5,3", Layout((3,), ("x",), ((0, 3),), bins=2), "Add a header"),
        ("x,sigma\n0.5,\n1.5,\n2.5,", LINE, "no values"),
        ("", CELLS, "no rows"),
    ],
    ids=range(19),
)
def test_refusals_name_the_cause_and_the_expected_shape(text, layout, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read_table(text, None, layout)
    assert f"Expected shape {layout.shape}" in str(caught.value)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(encoding):
    decoded = decode("Zürich \u00d7\r\n1\r2".encode(encoding))
    assert decoded == ("Zürich \u00d7\n1\n2", encoding == "cp1252")


def test_a_stray_byte_does_not_spoil_utf8():
    assert decode("Zürich é".encode() + b" \xe9").text == "Zürich é é"


def test_archives(tmp_path):
    path = tmp_path / "data.npz"
    np.savez_compressed(path, only=np.asfortranarray(VALUES))
    np.testing.assert_array_equal(read_array(path, None, CELLS), VALUES)
    np.savez(path, first=VALUES, second=2 * VALUES)
    np.testing.assert_array_equal(read_array(path, "second", CELLS), 2 * VALUES)
    for key, cause in ((None, "Add key"), ("secnd", "Did you mean 'second'")):
        with pytest.raises(InputError, match=cause):
            read_array(path, key, CELLS)


@pytest.mark.parametrize(
    ("values", "cause"),
    [(VALUES.astype(object), "Python objects"), (VALUES + 1j, "complex"), (VALUES.T, "Transpose")],
)
def test_bad_arrays(tmp_path, values, cause):
    np.save(tmp_path / "data.npy", values)
    with pytest.raises(InputError, match=cause):
        read_array(tmp_path / "data.npy", None, CELLS)


def test_a_giant_header_is_refused_before_any_data_are_read(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**9)}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "giant.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "giant.npz", "w") as archive:
        archive.writestr("giant.npy", header.getvalue())
    for name in ("giant.npy", "giant.npz"):
        with pytest.raises(InputError, match=r"Expected shape \(2, 3\)"):
            read_array(tmp_path / name, None, CELLS)


ENTRIES = ["0", "1", "2", "0.5", "1.5", "1,5", "1e999", "", "x", "y", "gate", "nan", '"', "#", "1_"]
TABLES = st.builds(
    lambda lines, separator: "\n".join(separator.join(line) for line in lines),
    st.lists(st.lists(st.sampled_from(ENTRIES), min_size=1, max_size=4), max_size=6),
    st.sampled_from(",;\t "),
)


@seeded
@given(
    st.binary(max_size=40) | TABLES.map(str.encode),
    st.sampled_from([None, "x"]),
    st.sampled_from([CELLS, SQUARE, LINE, BOX, READINGS, Layout((2, 1), ("detector", "gate"))]),
)
def test_any_table_gives_the_shape_or_an_input_error(raw, key, layout):
    try:
        values = read_table(decode(raw).text, key, layout)
    except InputError:
        return
    assert values.shape == layout.shape


@seeded
@given(st.booleans(), st.integers(0, 400), st.binary(max_size=4), st.integers(0, 4))
def test_any_damage_gives_the_shape_or_an_input_error(tmp_path_factory, zipped, at, junk, cut):
    buffer = io.BytesIO()
    (np.savez_compressed if zipped else np.save)(buffer, VALUES)
    raw = buffer.getvalue()
    path = tmp_path_factory.getbasetemp() / "damaged.npy"
    path.write_bytes(raw[: at % len(raw)] + junk + raw[at % len(raw) + cut :])
    try:
        values = read_array(path, None, CELLS)
    except InputError:
        return
    assert values.shape == CELLS.shape
