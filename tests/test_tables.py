import io
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import FRONT, WAVES, Payload, problem
from hypothesis import given
from hypothesis import strategies as st

from lightning_pmsm import InputError
from lightning_pmsm.files import read_text
from lightning_pmsm.results.reference import read_reference
from lightning_pmsm.tables.points import read_points
from lightning_pmsm.tables.writing import write_text_table

NAMES = ("x", "y", "t")
POINTS = np.array([[-0.5, 1.25, 0.0], [0.001, 2.0, 0.75]])
CLEAN = "x,y,t\n-0.5,1.25,0\n1e-3,2,0.75\n"


def read(text, encoding="utf-8", names=NAMES):
    Path("points.txt").write_bytes(text.encode(encoding))
    return read_points(Path("points.txt"), names)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(encoding):
    np.testing.assert_array_equal(read("Mesures à 20 °C\r\n" + CLEAN.replace("\n", "\r\n"), encoding), POINTS)


@pytest.mark.parametrize(
    "text",
    [
        "T,X,Y\n0,-0.5,1.25\n0.75,0.001,2\n",
        "x;y;t\n-0,5;1,25;0\n1,0E-03;2;0,75\n",
        "sep=;\nx;y;t;\n-0,5;1,25;0;\n;;;\n0,001;2;0,75;\n",
        "x\ty\tt\n-0,5\t1,25\t0\n0,001\t2\t0,75\n",
        '"x","y","t"\n"-0,5","1,25","0"\n"0,001","2","0,75"\n',
        "Probes in x y t of run 3, 2026\n\n" + CLEAN,
        "Probes,,\n2026,,\n,,\n" + CLEAN,
        "# x y t\n-0.5  1.25 0\n 1.0D-3\t2 .75",
        "# x y t\n-0.5,1.25,0\n1e-3,2,0.75\n",
        "# made by a script\n# t,x,y\n0,-0.5,1.25\n# half way\n0.75,0.001,2\n",
        ",x,y,t\n0,-0.5,1.25,0\n1,0.001,2,0.75\n",
        '"x" "y" "t"\n"1" -0.5 1.25 0\n"2" 0.001 2 0.75\n',
        "\n\nx, y, t\n\n-0.5, 1.25, 0\n,,\n0.001, 2, 0.75\n\n",
        'note,x (m),y [m],Time (s),u\n"a, b",\u22120.5,1.25,0,\nc,0.001,2,0.75,nan\n',
        "-0.5 1.25 0\n0.001 2 0.75\n",
        'x,y,t,note\n-0.5,1.25,0,"checked at\n9,9,9,see log"\n0.001,2,0.75,ok\n',
        'note;"x\n(m)";y;t\n"two\n\n# lines";-0,5;1,25;0\n;0,001;2;0,75\n',
        'x,y,t,note\n-0.5,1.25,0,"\n0.001,2,0.75,"\n',
        'x,y,t,note\n-0.5,1.25,0,"about\n0.001,2,0.75,"about\n',
        "-0,5;1,25;0\n0,001;2;0,75\n",
        "x,y,t\nm,[mm],s\n-0.5,1.25,0\n1e-3,2,0.75\n",
        "n;x;y;t;q\n;-;µm;(s);W/m²\n1;-0,5;1,25;0;5\n2;0,001;2;0,75;5\n",
    ],
    ids=range(22),
)
def test_tables_as_people_save_them(text):
    np.testing.assert_array_equal(read(text), POINTS)


def test_few_letters_beyond_ascii_are_decoded_rightly():
    for text, encoding in [
        ("ν", "utf-8"),
        ("θ,φ\n∂²", "utf-8"),
        ("x (µm),T (°C)", "cp1252"),
        ("1,2\n" * 99_999 + "é\n", "cp1252"),
    ]:
        Path("file").write_bytes(text.encode(encoding) + b"\x1a")
        assert read_text("file") == text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('x,t\n800,1\n"1,200",2\n', [800, 1200]),
        ("x;t\n800;1\n1.200;2\n", [800, 1200]),
        ("x;t\n8;0,5\n1.234;2\n", [8, 1234]),
        ("x;t;p\n8;0;0,5\n1.234;2;1\n", [8, 1234]),
        ('x,t\n"1,234.5",1\n"2,000,000",2\n', [1234.5, 2e6]),
        ("x;t\n1\xa0234,5;1\n1'200;2\n", [1234.5, 1200]),
        ("x,t\n800,1\n1.200,2\n", [800, 1.2]),
        ("x;t\n8;1\n1,125;2\n", [8, 1.125]),
        ("x\tt\n8\t1\n1.125\t2\n", [8, 1.125]),
        ("x;t\n800;0.5\n1.200;2\n", [800, 1.2]),
        ('x,t\n800,1\n"1,234",2\n', None),
        ("x;t\n1.200;1\n2.400;2\n", None),
        ("x\tt\n800\t1\n1.200\t2\n", None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*was read as")
def test_thousands_are_told_from_decimals_or_refused(text, expected):
    if expected is None:
        with pytest.raises(InputError, match="a decimal sign or a thousands separator"):
            read(text, names=("x", "t"))
    else:
        assert read(text, names=("x", "t"))[:, 0].tolist() == expected


def test_letter_case_tells_time_from_temperature():
    np.testing.assert_array_equal(read("T,t,X\n300,1,2\n", names=("x", "t", "T")), [[2, 1, 300]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,t\n1,2\n", "row 1: the column 'y' is missing"),
        ("a,b,c\n1,2,3\n", "row 1: the column 'x' is missing"),
        ("# x z t\n1 2 3\n", "row 1: the column 'y' is missing"),
        (CLEAN + "1,,3\n", "row 4, column 'y': the cell is empty"),
        (CLEAN + "1,2\n", "row 4, column 't': the cell is empty"),
        (CLEAN + "\n1,2,=1+1\n", "row 5, column 't': '=1\\+1' is not a finite number"),
        (CLEAN + "nan,2,3\n", "row 4, column 'x'"),
        ("x,y,t\nnan,NA,nan\n1,2,3\n", "row 2, column 'x'"),
        ("x,y,t\nm,2,3\n1,2,3\n", "row 2, column 'x'"),
        (CLEAN + "m,m,s\n", "row 4, column 'x'"),
        (CLEAN + "#N/A,2,3\n", "row 4, column 'x'"),
        (CLEAN + "1_0,2,3\n", "row 4, column 'x'"),
        (CLEAN + "0,5,1,2\n", "row 4 has 4 cells"),
        ("x y t\n1 2\n", "row 2 has 2 cells"),
        ("x;y;t\n0,5;1.23;1\n", "row 2, column 'y'.*decimal sign"),
        ("x,y,t,x\n1,2,3,4\n", "'x' is there 2 times"),
        ("1 2\n3 4\n", "exactly 3 columns"),
        ("x,y,t\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_bad_tables_are_refused_by_row_and_name(text, message):
    with pytest.raises(InputError, match=f"points.txt: .*{message}"):
        read(text)


def test_rows_of_a_long_table_keep_their_numbers():
    assert read("x;y;t\n" + "0,5;1;2\n" * 300).sum() == 1050
    with pytest.raises(InputError, match="row 302, column 'y'"):
        read("x;y;t\n" + "0,5;1;2\n" * 300 + "1;?;2\n")


@given(st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1, max_size=5))
def test_written_numbers_read_back_exactly(tmp_path_factory, rows):
    path, stream = tmp_path_factory.getbasetemp() / "written.csv", io.StringIO()
    write_text_table(stream, NAMES, [np.array(rows)])
    path.write_text(stream.getvalue())
    np.testing.assert_array_equal(read_points(path, NAMES), rows)


def test_array_files():
    np.save("plain.npy", np.asfortranarray(POINTS).astype(">f8"))
    np.save("records.npy", np.rec.fromarrays(POINTS.T[::-1], names="T,y,x"))
    np.savez("one.npz", POINTS)
    np.savez("columns.npz", t=POINTS[:, 2], X=POINTS[:, 0], y=POINTS[:, 1:2])
    for name in ("plain.npy", "records.npy", "one.npz", "columns.npz"):
        np.testing.assert_array_equal(read_points(Path(name), NAMES), POINTS)


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("a.npy", lambda f: np.save(f, POINTS.T), r"shape \(n, 3\).*\(3, 2\)"),
        ("a.npy", lambda f: np.save(f, np.where(POINTS == 2, np.nan, POINTS)), "row 2, column 'y'"),
        ("a.npy", lambda f: np.save(f, np.array([Payload()])), "never loaded"),
        ("a.npz", lambda f: np.savez(f, x=np.array([Payload()])), "never loaded"),
        ("a.npz", lambda f: np.savez(f, x=[1], t=[1]), "'y' is missing"),
        ("a.npz", lambda f: np.savez(f, x=[1, 2], y=[1], t=[1]), "'y' has shape"),
        ("a.npz", lambda f: Path(f).write_bytes(b"PK\x03\x04 cut short"), "damaged"),
    ],
)
def test_bad_array_files(name, save, message):
    save(name)
    with pytest.raises(InputError, match=message):
        read_points(Path(name), NAMES)
    assert not Path("pwned").exists()


def test_a_gridded_reference_in_any_axis_order():
    x, y, t = np.arange(2.0), np.arange(3.0), np.arange(4.0)
    u = x[:, None, None] + 10 * y[:, None] + 100 * t
    scipy.io.savemat("grid.mat", {"x": x[:, None], "y": y, "tt": t, "usol": u.transpose(2, 0, 1)})
    np.savez("mesh.npz", u=u, **dict(zip(NAMES, np.meshgrid(x, y, t, indexing="ij"), strict=True)))
    for name in ("grid.mat", "mesh.npz"):
        reference = read_reference(Path(name), problem(FRONT))
        assert len(reference.points) == 24
        np.testing.assert_array_equal(reference.values[:, 0], reference.points @ [1, 10, 100])

    np.savez("complex.npz", x=x, y=y, t=t, h=u + 2j * u)
    reference = read_reference(Path("complex.npz"), problem(WAVES))
    np.testing.assert_array_equal(reference.values, np.outer(reference.points @ [1, 10, 100], [1, 2]))


def test_an_ambiguous_reference_asks_for_an_option():
    x = np.arange(3.0)
    np.savez("square.npz", x=x, t=x, a=x[:, None] + 10 * x, b=np.zeros((3, 3)))
    with pytest.raises(InputError, match="--names u=ARRAY"):
        read_reference(Path("square.npz"), problem())
    with pytest.raises(InputError, match="--axes x,t"):
        read_reference(Path("square.npz"), problem(), {"u": "a"})
    reference = read_reference(Path("square.npz"), problem(), {"u": "a"}, ["t", "x"])
    np.testing.assert_array_equal(reference.values[:, 0], reference.points @ [10, 1])
