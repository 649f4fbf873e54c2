"""Named arrays, from files of MATLAB, Octave and NumPy. A struct's fields are `struct.field`."""

import io
import math
import re
import struct
import zipfile
import zlib
from typing import Any

import numpy as np

from ccrn_jax.formats import contents
from ccrn_jax.formats.spreadsheets import Unreadable

Variables = dict[str, Any]

_MATRIX, _COMPRESSED, _CONTAINERS = 14, 15, (1, 2, 3)  # cells, structs and objects
_DEEPEST = 32


def is_matlab(content: bytes) -> bool:
    """Version 4 has no mark, but begins with five small numbers and a name."""
    if content.startswith((b"MATLAB ", b"\x89HDF")):
        return content[126:128] in (b"IM", b"MI") or content.startswith(b"\x89HDF")
    heads = (struct.unpack(f"{order}5I", content[:20].ljust(20, b"\xff")) for order in "<>")
    return any(
        kind < 1053 and imaginary < 2 and 1 < name < 65 for kind, _, _, imaginary, name in heads
    )


def from_matlab(content: bytes) -> Variables:
    from scipy.io import loadmat, whosmat  # slow to import

    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise Unreadable("is in HDF5, as from -v7.3; use save('policy.mat', 'a', 'b', '-v7')")
    if content.startswith(b"MATLAB "):
        _Sizes("<" if content[126:128] == b"IM" else ">").count(memoryview(content)[128:])
    else:
        contents.check_items(sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(content))))
    found: Variables = {}
    for name, value in loadmat(io.BytesIO(content)).items():
        if getattr(getattr(value, "dtype", None), "names", None) and value.size == 1:
            found |= {f"{name}.{field}": value.flat[0][field] for field in value.dtype.names}
        elif not name.startswith("__"):
            found[name] = value
    return {name: x.toarray() if hasattr(x, "toarray") else x for name, x in found.items()}


class _Sizes:
    """Walks a version 5 file before SciPy, which would unpack and allocate all that it states."""

    def __init__(self, order: str) -> None:
        self._order, self._bytes, self._items = order, 0, 0

    def count(self, data: memoryview, depth: int = 0) -> None:
        if depth > _DEEPEST:
            raise Unreadable("is nested too deeply")
        at = 0
        while at + 8 <= len(data):
            kind, size = struct.unpack_from(f"{self._order}2I", data, at)
            size = 0 if kind >> 16 else size  # a small element is all in its tag
            body, at = (
                data[at + 8 : at + 8 + size],
                at + 8 + size + (kind != _COMPRESSED) * (-size % 8),
            )
            if kind == _COMPRESSED:
                body = memoryview(zlib.decompressobj().decompress(body, contents.MAX_BYTES + 1))
                self._bytes += len(body)
                contents.check_unpacked(self._bytes)
                self.count(body, depth + 1)
            elif kind == _MATRIX and len(body) >= 32:
                flags, _, _, length = struct.unpack_from(f"{self._order}4I", body, 8)
                shape = np.frombuffer(body[24 : 24 + min(length, 256)], f"{self._order}u4")
                self._items += max(math.prod(shape.tolist()), 1)
                contents.check_items(self._items)
                if flags & 0xFF in _CONTAINERS:
                    self.count(body, depth + 1)


def from_numpy(archive: zipfile.ZipFile) -> Variables:
    """An array of Python objects is left out, since to read it would be to run a pickle."""
    found, items = {}, 0
    for name in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(name) as member:
            first = np.lib.format.read_magic(member) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0
                if first
                else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = header(member)
        contents.check_items(items := items + math.prod(shape))
        contents.check_unpacked(math.prod(shape) * dtype.itemsize)
        if dtype.hasobject and name.lower() in ("a.npy", "b.npy"):
            raise Unreadable(
                f"holds {name[0]} as pickled objects; save numpy.asarray({name[0]}, float)"
            )
        if not dtype.hasobject:
            with archive.open(name) as member:
                found[name.removesuffix(".npy")] = np.lib.format.read_array(
                    member, allow_pickle=False
                )
    return found


def is_octave(text: str) -> bool:
    return bool(
        re.search(r"^[#%] name: .*\s+[#%] type: ", text[:4096].replace("\r", "\n"), re.MULTILINE)
    )


def from_octave(text: str) -> Variables:
    """Its default format. Only real scalars and matrices are read, inside a struct too."""
    contents.check_items(text.count(" ") + text.count("\n"))
    found: Variables = {}
    owner, fields = "", 0
    for block in re.split(r"^[#%] name: ", "\n".join(text.splitlines()), flags=re.MULTILINE)[1:]:
        name, *lines = block.splitlines()
        notes = dict(re.findall(r"^[#%] (\w+): (.*?)\s*$", block, re.MULTILINE))
        name, fields = owner * (fields > 0) + name.strip(), fields - 1
        kind = notes.get("type", "").removeprefix("global ").removeprefix("float ")
        if kind == "scalar struct":
            owner, fields = f"{name}.", int(notes["length"])
        elif kind in ("scalar", "bool", "matrix", "bool matrix"):
            numbers = np.array(
                " ".join(x for x in lines if not x.startswith(("#", "%"))).split(), float
            )
            if "ndims" in notes:
                shape, numbers = np.split(numbers, [int(notes["ndims"])])
                found[name] = numbers.reshape(shape.astype(int), order="F")
            else:
                found[name] = numbers.reshape(
                    int(notes.get("rows", 1)), int(notes.get("columns", 1))
                )
    return found
