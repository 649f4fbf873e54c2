"""The files octave-* in policies/ are from GNU Octave, by the script octave_files.m."""

import gzip
import json
import struct

import numpy as np
import pytest
from scipy import io

import ccrn_jax as ccrn
from ccrn_jax.formats import matlab, octave_text
from samples import TESTS, assert_close

FILES = TESTS / "formats/policies"
EXPECTED = json.loads((FILES / "expected.json").read_text())
A = [[0.9, 0.6, 0], [1, 0.8, 0]]
B = [[1, 0.7, 0.1], [1, 0.5, 0.2]]
SCALAR_B = "# name: b\n# type: scalar\n0.25\n"


@pytest.fixture
def read(tmp_path):
    def read(content, net=None):
        path = tmp_path / "policy"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ccrn.read_policy(path, net)

    return read


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("sizes_given", [False, True])
def test_samples(name, sizes_given):
    a, b = EXPECTED[name]["a"], EXPECTED[name]["b"]
    net = ccrn.Network(len(a) - 1, len(a[0]) - 1) if sizes_given else None
    policy = ccrn.read_policy(FILES / name, net)
    assert (policy.a.tolist(), policy.b.tolist()) == (a, b)


@pytest.mark.parametrize(
    ("reader", "name"),
    [(octave_text, "types.txt"), (matlab, "types-v6.mat"), (matlab, "types-v7.mat")],
)
def test_each_numeric_type_is_the_matrix_that_octave_takes_it_for(reader, name):
    found = reader.read((FILES / f"octave-{name}").read_bytes())
    expected = io.loadmat(FILES / "octave-types-full.mat")
    assert set(found) == {name for name in expected if not name.startswith("__")}
    for name, value in found.items():
        assert value.load().tolist() == expected[name].tolist(), name


@pytest.mark.parametrize("name", ["workspace.txt", "workspace.mat", "nested.txt", "nested.mat"])
def test_the_policy_is_found_among_all_else(name):
    policy = ccrn.read_policy(FILES / f"octave-{name}")
    assert_close([policy.a, policy.b], [A, B], 0)


@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
def test_nothing_nested_comes_to_the_top(newline):
    content = (FILES / "octave-workspace.txt").read_bytes().replace(b"\n", newline)
    names = """a b cells deep elements empty_array empty_struct handle handle_in_handle
        handle_plain handle_simple object text text_bytes text_pages text_rows very_long
        very_sparse with_gaps z"""
    assert list(octave_text.read(content)) == names.split()


@pytest.mark.parametrize(
    "between",
    [
        "# type: function handle\n\n\n",  # of a nested function
        "# type: function handle\n# subtype: scopedfunction\nsub\n# rows: 1\n# columns: 1\n"
        "# name: <cell-element>\n# type: sq_string\n# elements: 1\n# length: 3\nsub\n",
        "# type: lazy_index\n# name: a\n# type: scalar\n1\n",
        "# type: inline function\n# nargs: 1\nx\n0\nx+1\n",
    ],
)
def test_rarer_values_end_where_they_should(read, between):
    text = f"# name: a\n# type: scalar\n0.5\n# name: other\n{between}{SCALAR_B}"
    policy = read(text, ccrn.Network(0, 1))
    assert (policy.a.tolist(), policy.b.tolist()) == ([[0.5, 0]], [[1, 0.25]])


@pytest.mark.parametrize(
    ("saved", "expected"),
    [
        ("range\n# base, limit, increment\n1 0.4 -0.25", [1, 0.75, 0]),
        ("range\n# base, length, increment\n0.5 3 0", [0.5, 0.5, 0]),
        ("float diagonal matrix\n# rows: 1\n# columns: 3\n0.100000001", [np.float32(0.1), 0, 0]),
        ("scalar\n0.1\n# Created by Octave\n# name: a\n# type: scalar\n0.5", [0.5, 0.5, 0]),
    ],
)
def test_other_versions_spellings_and_appended_variables(read, saved, expected):
    policy = read(f"# name: a\n# type: {saved}\n{SCALAR_B}", ccrn.Network(0, 2))
    assert policy.a.tolist() == [[float(value) for value in expected]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_octaves_text_after_an_editor(read, encoding):
    text = (FILES / "sparse.txt").read_text().partition("\n")[2]
    assert read(text.encode(encoding)).a.tolist() == A


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("complex.txt", r"holds a as complex numbers; if that is rounding, save real\(a\)"),
        ("complex.mat", "holds a as complex numbers"),
        ("pages.txt", r"at most two axes; a has shape \(2, 3, 2\)"),
        ("cell.txt", "holds a as a cell array"),
        ("string.txt", "holds a as text"),
        ("empty.txt", "a is empty"),
        ("handle.txt", r"needs the variables a and b; it has handle \(a function handle\)"),
        ("elements.txt", r"holds both elements\(1\).a and elements\(2\).a"),
        ("elements.mat", r"holds both elements\(1\).a and elements\(2\).a"),
        ("binary.bin", "is in Octave's binary format; use save"),
    ],
)
def test_a_refusal_gives_the_true_reason(name, message):
    with pytest.raises(ValueError, match=message):
        ccrn.read_policy(FILES / f"octave-{name}")


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ("sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 2\n0 1 0.5", "index is not from 1 to 2"),
        ("sparse matrix\n# nnz: 2\n# rows: 2\n# columns: 2\n1 1 0.5", "is damaged: in its var"),
        ("sparse matrix\n# nnz: 0\n# rows: 90000\n# columns: 90000", "more than 25,000,000 items"),
        ("double_range\n0 1 1e-12", "more than 25,000,000 items"),
        ("range\n0 Inf 1", "is damaged: in its variable a"),
        ("matrix\n# rows: 1\n# columns: 2\nNA 0", "a must be from 0 to 1; got nan"),
        ("cell\n# rows: 9\n# columns: 9", "a line '# name:' must follow"),
        ("string\n# elements: 1\n# length: 999\nx", "ends inside a string"),
        ("novel\n# length: 1", "leaves in doubt where its variable a, of type 'novel', ends"),
        ("scalar struct\n# length: 1\n# name: a\n# type: " * 99 + "scalar\n1", "nested too deeply"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_wrong_text_is_refused(read, saved, message):
    with pytest.raises(ValueError, match=message):
        read(f"# name: a\n# type: {saved}\n{SCALAR_B}", ccrn.Network(1, 1))


def test_a_zipped_file_is_refused_as_such(read):
    with pytest.raises(ValueError, match="is compressed with gzip"):
        read(gzip.compress((FILES / "sparse.txt").read_bytes()))


def test_the_outer_struct_wins_over_one_inside_it(tmp_path):
    io.savemat(path := tmp_path / "p.mat", {"p": {"a": A, "b": B, "old": {"a": 0, "b": 0}}})
    assert ccrn.read_policy(path).a.tolist() == A


def test_a_matlab_object_beside_the_policy(tmp_path, read):
    """A table or a string is an array of class 17, which has three names and no dimensions."""

    def element(kind, body):
        return struct.pack("2I", kind, len(body)) + body + bytes(-len(body) % 8)

    def flags(array_class):
        return element(6, struct.pack("2I", array_class, 0))

    handle = flags(13) + element(5, struct.pack("2i", 1, 1)) + element(1, b"") + element(6, b"1234")
    names = b"".join(element(1, name) for name in (b"measurements", b"MCOS", b"table"))
    io.savemat(path := tmp_path / "p.mat", {"a": A, "b": B})
    policy = read(path.read_bytes() + element(14, flags(17) + names + element(14, handle)))
    assert_close([policy.a, policy.b], [A, B], 0)


def test_a_saved_result_whose_policies_were_cut_is_refused(tmp_path):
    net = ccrn.Network(1, 2)
    saved = {"format": 1, "kind": "region", "lambda_p": [0.1, 0.2, 0.3]}
    saved |= {
        name: [getattr(net, name)] * 3 for name in ["M", "N", "f_pd", "f_ps", "f_sd", "delta"]
    }
    saved["a"] = saved["b"] = np.fromiter([np.array(A), np.array(B)], object)
    io.savemat(path := tmp_path / "cut.mat", saved)
    with pytest.raises(ValueError, match="a, b and columns differ in length"):
        ccrn.read_policy(path, net, 0.2)
