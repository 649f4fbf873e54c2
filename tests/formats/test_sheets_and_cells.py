"""The files libreoffice-* in policies/ were saved by LibreOffice Calc, with their formulas."""

import math
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ccrn_jax as ccrn
from samples import TESTS, assert_close, random_policy, seeds

FILES = TESTS / "formats/policies"
A = [[0.9, 0.6, 0], [1, 0.8, 0]]
B = [[1, 0.7, 0.1], [1, 0.5, 0.2]]
ROWS = [[i, j, A[i][j], B[i][j]] for i in range(2) for j in range(3)]
BLANK_ROWS = [[i, j, None if j == 2 else a, None if j == 0 else b] for i, j, a, b in ROWS]


@pytest.fixture(scope="module")
def workbook(tmp_path_factory):
    path = tmp_path_factory.mktemp("workbooks") / "policy.xlsx"

    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(list(row))
        book.save(path)
        return path

    return workbook


def check(path, net=None, a=A, b=B):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        policy = ccrn.read_policy(path, net)
    assert (policy.a.tolist(), policy.b.tolist()) == (a, b)


def shifted(rows, columns=1):
    return [[None] * columns + list(row) for row in rows]


@pytest.mark.parametrize("name", ["matrices.xlsx", "table.xlsx", "table.csv"])
def test_as_libreoffice_saves_it(name):
    check(FILES / f"libreoffice-{name}")


@settings(max_examples=30)
@given(
    seed=seeds,
    M=st.integers(1, 3),
    N=st.integers(1, 3),
    pure=st.sampled_from([0, 0.5, 1]),
    header=st.booleans(),
    index=st.booleans(),
    blank_a=st.booleans(),
    blank_b=st.booleans(),
    margin=st.integers(0, 2),
)
@pytest.mark.filterwarnings("ignore:to fit M", "ignore:.*flat list")
def test_matrices_however_they_were_laid_out(
    workbook, seed, M, N, pure, header, index, blank_a, blank_b, margin
):
    net = ccrn.Network(M, N)
    policy = random_policy(seed, net, pure=pure)
    a, b = policy.a.round(6), policy.b.round(6)
    a[:, N], b[:, 0] = 0, 1

    def sheet(values, blank_column):
        rows = [[None if j == blank_column else x for j, x in enumerate(row)] for row in values]
        rows = [[i] * index + row for i, row in enumerate(rows)]
        return [[]] * margin + shifted([[None] * index + [*range(N + 1)]] * header + rows, margin)

    path = workbook(a=sheet(a, N if blank_a else None), b=sheet(b, 0 if blank_b else None))
    found = ccrn.read_policy(path, net)
    assert_close([found.a, found.b], [a, b], 0)
    try:
        found = ccrn.read_policy(path)
    except ValueError as error:
        assert "it is ambiguous whether" in str(error)
        assert min(M, N) == 1 or pure
    else:
        assert (found.a.tolist(), found.b.tolist()) == (a.tolist(), b.tolist())


@pytest.mark.parametrize(("header", "index"), [(True, True), (True, False), (False, True)])
def test_as_pandas_saves_it(tmp_path, header, index):
    pandas = pytest.importorskip("pandas")
    a, b = [*A, A[0]], [*B, B[1]]
    with pandas.ExcelWriter(path := tmp_path / "matrices.xlsx", engine="openpyxl") as writer:
        for name, values in {"a": a, "b": b}.items():
            pandas.DataFrame(values).to_excel(writer, sheet_name=name, header=header, index=index)
    check(path, a=a, b=b)
    for columns in (None, list("ijab")):
        frame = pandas.DataFrame(BLANK_ROWS, columns=columns)
        frame.to_csv(path := tmp_path / "table.csv", header=header, index=index)
        check(path)
        frame.to_excel(path := tmp_path / "table.xlsx", header=header, index=index)
        check(path)


def test_a_header_is_no_battery_level():
    with pytest.raises(ValueError, match=r"a has shape \(2, 2\).* leaves out a header row"):
        ccrn.read_policy(FILES / "pandas-header.xlsx", ccrn.Network(2, 1))


def test_blank_fixed_entries_are_no_smaller_relay():
    with pytest.raises(ValueError, match=r"a has shape \(2, 3\).* counts a blank column"):
        ccrn.read_policy(FILES / "blank-fixed-entries.xlsx", ccrn.Network(1, 1))


def test_a_note_if_the_fixed_entries_may_have_been_left_out(workbook):
    path = workbook(a=[row[:2] for row in A], b=[row[1:] for row in B])
    with pytest.warns(UserWarning, match="taken to have N = 1, but the last column of a is not 0"):
        ccrn.read_policy(path)
    check(path, ccrn.Network(1, 1), [[0.9, 0], [1, 0]], [[1, 0.1], [1, 0.2]])


def test_the_network_settles_what_the_cells_leave_open(workbook):
    path = workbook(a=[[0, 1], [0.5, 1], [0.25, 1]], b=[[0, 1], [0, 0.5], [0, 0.75]])
    with pytest.raises(ValueError, match=r"M must be given.*whether the first row is a header"):
        ccrn.read_policy(path)
    check(path, ccrn.Network(2, 1), [[0, 0], [0.5, 0], [0.25, 0]], [[1, 1], [1, 0.5], [1, 0.75]])
    with pytest.warns(UserWarning, match="assumed that the first row is a header"):
        assert ccrn.read_policy(path, ccrn.Network(1, 1)).a.tolist() == [[0.5, 0], [0.25, 0]]

    path = workbook(a=A, b=shifted(B))
    with pytest.raises(ValueError, match=r"N must be given.*left of b is a margin"):
        ccrn.read_policy(path)
    with pytest.warns(UserWarning, match="left of b is a margin"):
        assert ccrn.read_policy(path, ccrn.Network(1, 2)).b.tolist() == B


@pytest.mark.parametrize(
    "sheets",
    [
        {"a": [["Admission"], ["# by hand"], A[0], [], A[1]], "b": shifted(B, 4)},
        {"a": [[0, 1, 2], *A], "b": shifted([[0, 1, 2], *B])},
        {"a": [["i\\j", "j=0", "j=1", "j=2"], ["i=0", *A[0]], ["i=1", *A[1]]], "b": B},
        {"a": [["0,9", "0.6", False], [True, " 0,8", 0]], "b": B},
        {"a": [["0.9 0.6 0"], ["1 0.8 0"]], "b": [["1;0,7;0,1"], ["1;0,5;0,2"]]},
        {"a": [[x, None, y, z] for x, y, z in A], "b": [[x, None, y, z] for x, y, z in B]},
        {"pasted": [["i;j;a;b"], *([";".join(map(str, row))] for row in ROWS)]},
        {"split": [["i;j;a;b"], *(";".join(map(str, row)).split(".") for row in ROWS)]},
        {"notes": [["a long list"], *[[0.5]] * 20], "policy": shifted(BLANK_ROWS)},
    ],
)
def test_other_layouts(workbook, sheets):
    check(workbook(**sheets))


def test_a_column_or_one_cell_broadcasts(workbook):
    path = workbook(a=[[0], [0.5]], b=[[0.25]])
    check(path, ccrn.Network(1, 2), [[0, 0, 0], [0.5, 0.5, 0]], [[1, 0.25, 0.25]] * 2)
    check(path, ccrn.Network(1, math.inf), [[0], [0.5]], [[0.25], [0.25]])
    check(workbook(a=[[0, 1, 2], *A], b=[[0], [0.25]]), b=[[1, 0.25, 0.25]] * 2)  # with headers


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"a": [[0.9, None, 0], A[1]], "b": B}, "sheet a, cell B1: .* got a blank"),
        ({"a": [A[0], ["#DIV/0!", 0.8, 0]], "b": B}, "sheet a, cell A2: .* got '#DIV/0!'"),
        ({"a": A, "b": [[1, 0.7, "=1/10"], B[1]]}, "cell C1: .* formula '=1/10' with no saved"),
        ({"a": [[1, 2, 3], *A], "b": [[1, 2, 3], *B]}, "Any header must count j from 0"),
        ({"a": [["i=0", "i=1"], *np.transpose(A)], "b": np.transpose(B)}, "must count j from 0"),
        ({"a": A, "b": np.transpose(B)}, r"a has shape \(2, 3\) and b has shape \(3, 2\)"),
        ({"a": A, "b": B, "a ": B}, "each of the sheets 'a' and 'a '"),
        ({"one": ROWS, "two": BLANK_ROWS}, "each of the sheets 'one' and 'two'"),
        ({"one": ["ijab", *ROWS], "two": ["ijab", *ROWS]}, "each of the sheets 'one' and 'two'"),
        ({"a": [[1, 0], [0, 0]], "select": B}, "one 2 by 2 matrix.* are 'a', 'select'"),
        ({"table": ["ijab", *ROWS[:5], [1, 2, 0, "=1/5"]]}, "row 7: b .* with no saved value"),
        ({"table": ["ijab", *ROWS, ["#REF!", 0, 1, 1]]}, "row 8: i must be a whole number"),
        ({}, "is empty"),
    ],
)
def test_a_wrong_workbook_is_refused_with_its_cause(workbook, sheets, message):
    with pytest.raises(ValueError, match=message):
        ccrn.read_policy(workbook(**sheets))


def test_the_zero_that_a_library_saves_for_a_formula_is_no_value(workbook, tmp_path):
    with (
        zipfile.ZipFile(workbook(a=[["=9/10", 0.6, 0], A[1]], b=B)) as source,
        zipfile.ZipFile(path := tmp_path / "zero.xlsx", "w") as target,
    ):
        for name in source.namelist():
            target.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", source.read(name)))
    assert openpyxl.load_workbook(path, data_only=True)["a"]["A1"].value == 0
    with pytest.raises(ValueError, match="formula '=9/10' with no saved value; recalculate"):
        ccrn.read_policy(path)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|"])
def test_blank_fixed_entries_in_text_with_no_header(tmp_path, delimiter):
    lines = (delimiter.join("" if x is None else str(x) for x in row) for row in BLANK_ROWS)
    (path := tmp_path / "policy.csv").write_text("\n".join(lines))
    check(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0\n0,0\n1,0\n", "holds one 3 by 2 matrix"),
        (
            "i j a b p\n0 0 .5 1 .6\n0 1   .25 .4\n",
            "row 3: a cell is blank, and spaces do not show",
        ),
        ("i,j,a,b\n0,0,.5,1\n0,1,0,.2\n#N/A,0,1,1\n", "row 4: i must be a whole number"),
    ],
)
def test_wrong_text_is_refused_with_its_cause(tmp_path, text, message):
    (path := tmp_path / "policy.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        ccrn.read_policy(path, ccrn.Network(0, 1))
