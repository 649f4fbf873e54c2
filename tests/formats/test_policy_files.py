import json
import math
import struct
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io

import ccrn_jax as ccrn
from ccrn_jax.formats import contents
from samples import TESTS, assert_close, random_policy, seeds

NET = ccrn.Network(1, 1)
TABLE = "i,j,a,b\n0,0,0.5,1\n0,1,0,0.25\n1,0,0.75,1\n1,1,0,0\n"
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp437"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("policies") / "policy"

    def read(content, net=NET):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ccrn.read_policy(path, net)

    return read


@settings(max_examples=200)
@given(
    seed=seeds,
    encoding=st.sampled_from(ENCODINGS),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    delimiter=st.sampled_from([",", ", ", ";", " ; ", "\t", "   ", "|"]),
    decimal=st.sampled_from(".,"),
    quoted=st.booleans(),
    header=st.sampled_from([str.lower, str.upper, " {} ".format]),
    title=st.sampled_from(["", "Política, año 2; a b\n\n", "sep=;\n", '"open quote\n']),
    columns=st.permutations(["i", "j", "a", "b", "note"]),
)
def test_a_table_however_it_was_saved(
    read, seed, encoding, newline, delimiter, decimal, quoted, header, title, columns
):
    net = ccrn.Network(2, 3)
    policy = random_policy(seed, net, pure=0.2)
    quote = '"{}"' if quoted or decimal in delimiter else "{}"

    def row(i, j):
        cells = {"i": i, "j": j, "a": policy.a[i, j], "b": policy.b[i, j], "note": "é"}
        return delimiter.join(quote.format(cells[name]).replace(".", decimal) for name in columns)

    states = np.random.default_rng(seed).permutation(list(np.ndindex(net.shape)))
    lines = [
        delimiter.join(map(header, columns)),
        *(row(*state) for state in states),
        delimiter * 4,
    ]
    found = read((title + "\n".join(lines)).replace("\n", newline).encode(encoding), net)
    assert_close(found.a[:, :3], policy.a[:, :3], 0)
    assert_close(found.b[:, 1:], policy.b[:, 1:], 0)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_json_however_it_was_saved(read, encoding):
    text = json.dumps({"note": "é", "A": [[0.5], [True]], " b": 0.25}, indent=2, ensure_ascii=False)
    policy = read(f"\n{text}\n".replace("\n", "\r\n").encode(encoding))
    assert (policy.a.tolist(), policy.b.tolist()) == ([[0.5, 0], [1, 0]], [[1, 0.25], [1, 0.25]])


def test_matlab_variables_and_unbounded_queues(tmp_path, read):
    io.savemat(tmp_path / "own.mat", {"a": [[0.5, 0], [0.75, 0]], "b": 0.25})
    assert ccrn.read_policy(tmp_path / "own.mat", NET).a.tolist() == [[0.5, 0], [0.75, 0]]
    assert read("i,j,a,b\n0,0,.5,.25\n1,0,1,0", ccrn.Network(1, math.inf)).b.tolist() == [
        [0.25],
        [0],
    ]
    assert read(TABLE.replace("0,1,0,0.25", "0,1,,0.25")).b[0, 1] == 0.25


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace("0,1,0,0.25\n", ""), "state i = 0, j = 1 is missing"),
        (TABLE + "0,1,0,0.5\n", "row 6: state i = 0, j = 1 is repeated from row 3"),
        ("i,j,a,b\n1,1,1,1\n1,2,0,0\n2,1,1,1\n2,2,0,0", "row 4: i = 2, but i seems to start at 1"),
        (TABLE + "2,0,1,1\n2,1,0,0\n", "row 6: i = 2, but M = 1 allows 0 to 1"),
        (TABLE.replace("0.75", "75"), "row 4: a must be a number from 0 to 1; got '75'"),
        (TABLE.replace("0.75", "75%"), "row 4: a must be a number"),
        (TABLE.replace("0.75", "NaN"), "row 4: a must be a number"),
        (TABLE.replace("0.75", "0_1"), "row 4: a must be a number"),
        (TABLE.replace("0.75", ""), "row 4: a is blank"),
        (TABLE.replace("0.25", "0,1"), "row 3: it has more cells than the header; with decimal"),
        (TABLE.replace("\n1,0,", "\n0.5,0,"), "row 4: i must be a whole number"),
        (TABLE.replace("\n1,0,", "\ninf,0,"), "row 4: i = inf"),
        (TABLE.replace("a,b", "a,b,A"), "row 1: two columns are named a"),
        (TABLE[8:].replace(",1\n", ",.5\n"), "leave their order in doubt; add the line i,j,a,b"),
        ("0.5,0\n1,0\n", "holds one 2 by 2 matrix, and a policy needs both a and b"),
        ("x,y\n0,1", "has no header row with the columns i, j, a, b"),
        (b"\x89HDF\r\n", r"HDF5, as from -v7.3; use save\("),
        (TABLE[:8], "no rows below its header"),
        ("", "is empty"),
        (b"PK\3\4", "is damaged"),
        ('{"a": 0,5, "b": 0}', "row 1, column 9: it is not valid JSON"),
        ('{"a": 1, "A": 0, "b": 0}', "has the key 'a' twice"),
        ('{"a": 1}', "is neither a saved result nor"),
        ('{"a": NaN, "b": 0}', "a must be from 0 to 1"),
        ('{"a": "0.5", "b": 0}', "a must be a real number"),
        ('{"a": [1, 1, 0], "b": 0}', r"a has shape \(3,\)"),
        ('{"a": [[[1]], [[0]]], "b": 0}', "must hold one policy"),
        ('{"M": 2, "N": 1, "a": 1, "b": 0}', "was saved for M = 2, N = 1, not M = 1, N = 1"),
        ('{"format": 2, "a": 1, "b": 0}', "has format 2"),
        ('{"a": ' + "[" * 100_000, "nested too deeply"),
        ((TESTS / "formats/1/checkpoint.json").read_text(), "is a checkpoint"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_a_wrong_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@settings(max_examples=400)
@given(
    st.sampled_from(["optimum.json", "optimum.csv", "optimum.mat", "region.json"]),
    st.floats(0, 1),
    st.integers(0, 8),
    st.one_of(st.binary(max_size=4), st.text('{}[]",:;0e-\n', max_size=3).map(str.encode)),
)
@pytest.mark.filterwarnings("ignore:.*was saved for")
def test_a_damaged_file_gives_a_policy_or_a_clear_error(read, name, place, removed, inserted):
    content = (TESTS / "formats/1" / name).read_bytes()
    cut = int(place * len(content))
    try:
        policy = read(content[:cut] + inserted + content[cut + removed :], ccrn.Network(2, 2))
    except ValueError as error:
        assert str(error).startswith("policy ")
    else:
        assert policy.a.shape == policy.b.shape == (3, 3)


@pytest.mark.parametrize(
    ("text", "message"), [("\n// a\n{}", "row 2, column 1"), ("[]", "neither")]
)
def test_a_json_file_is_not_taken_for_a_table(tmp_path, text, message):
    (tmp_path / "policy.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        ccrn.read_policy(tmp_path / "policy.json", NET)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(contents.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="larger than 256 MiB"):
        ccrn.read_policy(tmp_path / "huge.csv", NET)


@pytest.mark.parametrize("name", ["optimum.json", "optimum.csv", "optimum.mat", "region.json"])
def test_format_1_results_open(name):
    saved, net = json.loads((TESTS / "formats/1/optimum.json").read_text()), ccrn.Network(2, 2)
    policy = ccrn.read_policy(TESTS / "formats/1" / name, net, 0.2)
    assert_close([policy.a, policy.b], [saved["policy"]["a"], saved["policy"]["b"]], 0)
    assert_close(ccrn.evaluate(net, policy, 0.2).mu_s, saved["mu_s"], 1e-13)


def test_choosing_among_saved_policies():
    path, net = TESTS / "formats/1/region.json", ccrn.Network(math.inf, 2)
    assert ccrn.read_policy(path, net, [0.33, 0.2000004]).a.shape == (2, 1, 3)
    with pytest.raises(ValueError, match="holds 3 policies; give the load"):
        ccrn.read_policy(path, net)
    with pytest.raises(ValueError, match=r"none for lambda_p = 0\.21; the nearest is 0\.2$"):
        ccrn.read_policy(path, net, 0.21)
    with pytest.warns(UserWarning, match=r"saved for delta = 0\.5, not 0\.4"):
        ccrn.read_policy(path, ccrn.Network(2, 2, delta=0.4), 0.2)


A, B = np.array([[0.5, 0.25, 0], [1, 0.125, 0]]), np.array([[1, 0.75, 0], [1, 0.5, 0.375]])
ROWS = np.array([[i, j, A[i, j], B[i, j]] for i, j in np.ndindex(A.shape)])
OCTAVE = "# name: {}\n# type: matrix\n# rows: 2\n# columns: 3\n {}\n {}\n\n\n"


def octave(**arrays):
    return "".join(OCTAVE.format(k, *(" ".join(map(str, r)) for r in x)) for k, x in arrays.items())


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)


WRITERS = {
    "savetxt.txt": lambda path: np.savetxt(path, ROWS, header="i j a b"),
    "savetxt.csv": lambda path: np.savetxt(path, ROWS, delimiter=",", header="i,j,a,b"),
    "bare.txt": lambda path: np.savetxt(path, ROWS),
    "titled.txt": lambda path: np.savetxt(path, ROWS, header="My policy\n", comments=""),
    "mac.mat": lambda path: path.write_bytes(octave(a=A, b=B).replace("\n", "\r").encode()),
    "both.npz": lambda path: np.savez_compressed(path, A=A, B=B, notes=np.array({}, object)),
    "table.xlsx": lambda path: workbook(path, notes=[["x"]], policy=[["A title"], "ijab", *ROWS]),
    "sheets.xlsx": lambda path: workbook(path, A=A, B=B),
    "v4.mat": lambda path: io.savemat(path, {"a": A, "b": B}, format="4"),
    "capitals.mat": lambda path: io.savemat(path, {"A": A, "B": B}, do_compression=True),
    "struct.mat": lambda path: io.savemat(path, {"policy": {"a": A, "b": B, "note": "x"}}),
    "octave.mat": lambda path: path.write_text("# Created by Octave\n" + octave(a=A, b=B)),
    "octave-struct.txt": lambda path: path.write_text(
        "# name: p\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n" + octave(a=A, b=B)
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_as_people_save_it_with_its_own_size(tmp_path, read, name):
    WRITERS[name](path := tmp_path / name)
    policy = ccrn.read_policy(path)
    assert_close([policy.a, policy.b], [A, B], 0)
    content = path.read_bytes()
    for cut in range(8, len(content) - 60, max(len(content) // 25, 1)):
        with pytest.raises(ValueError, match=r"^policy "):
            read(content[:cut], ccrn.Network(1, 2))


def test_what_would_be_a_guess(tmp_path, read):
    io.savemat(path := tmp_path / "two.mat", {"p": {"a": A, "b": B}, "q": {"a": B, "b": A}})
    with pytest.raises(ValueError, match=r"holds both p\.a and q\.a"):
        ccrn.read_policy(path)
    np.savez(path := tmp_path / "objects.npz", a=A.astype(object), b=B)
    with pytest.raises(ValueError, match="holds a as pickled objects"):
        ccrn.read_policy(path)
    with pytest.raises(ValueError, match="M must be given"):
        read('{"a": [[1, 0]], "b": 0}', None)
    with pytest.warns(UserWarning, match="a is a flat list, so it is taken along the relay"):
        assert read('{"a": [0.5, 1], "b": 0}').a.tolist() == [[0.5, 0], [0.5, 0]]


def test_the_limits_hold_inside_cells_and_members(tmp_path, read, monkeypatch):
    cell = np.empty((1, 1), object)
    cell[0, 0] = np.zeros((7, 9))
    io.savemat(path := tmp_path / "cell.mat", {"a": cell, "b": 0})
    with pytest.raises(ValueError, match="more than 25,000,000 items"):
        read(path.read_bytes().replace(struct.pack("2i", 7, 9), struct.pack("2i", 70_000, 90_000)))

    monkeypatch.setattr(contents, "MAX_BYTES", 1 << 20)
    cell[0, 0] = np.zeros(1 << 18)
    io.savemat(path, {"a": cell, "b": 0}, do_compression=True)
    np.savez_compressed(tmp_path / "large.npz", a=cell[0, 0], b=0)
    workbook(tmp_path / "large.xlsx", policy=["ijab", *ROWS])
    with zipfile.ZipFile(tmp_path / "large.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", " " * (2 << 20))
    for name in ("cell.mat", "large.npz", "large.xlsx"):
        with pytest.raises(ValueError, match="unpacks to more than 1 MiB"):
            ccrn.read_policy(tmp_path / name)
