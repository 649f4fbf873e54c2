"""The variables in a .mat file of MATLAB or Octave, up to -v7.

SciPy reads them. It unpacks and allocates whatever a file states, so the sizes are checked first.

After its header, a file of version 5 (-v6 and -v7) is a sequence of elements, each a tag with a
type and a size, and then a body. The body of an array is such a sequence too: its flags, its
dimensions, its name, and then its data or the arrays inside it.
"""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np
from jaxtyping import Shaped

from ccrn_jax.formats import contents, variables
from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.formats.variables import Numeric, Other, Value, Variables

_HEADER_BYTES = 128
_HDF5_VERSION = b"\0\2IM"  # the end of the header of -v7.3
_TAG_BYTES = 8

# Types of element.
_ARRAY = 14
_COMPRESSED = 15
_UTF8 = 16

# Classes of array, in the lowest byte of its flags.
_CHAR = 4
_SPARSE = 5
_UINT8 = 9
_OPAQUE = 17  # a table, a string or another object of a `classdef`
_NESTING = (1, 2, 3, 16, _OPAQUE)  # with cell, struct, object and function handle


def is_mat_file(content: bytes) -> bool:
    """Whether the content begins as a .mat file of any version does."""
    if content.startswith(b"\x89HDF"):
        return True
    if content.startswith(b"MATLAB "):
        return content[126:128] in (b"IM", b"MI")
    # Version 4 has no signature, but begins with five integers, of which three are small.
    start = content[:20].ljust(20, b"\xff")
    for byte_order in "<>":
        type_code, _, _, is_complex, name_length = struct.unpack(f"{byte_order}5I", start)
        if type_code < 1053 and is_complex < 2 and 1 < name_length < 65:
            return True
    return False


def read(content: bytes) -> Variables:
    """The variables by name."""
    from scipy.io import loadmat, matlab, whosmat  # slow to import

    if content.startswith((b"MATLAB 7.3", b"\x89HDF")) or content[124:128] == _HDF5_VERSION:
        raise Unreadable("is in HDF5, as from -v7.3; use save('policy.mat', 'a', 'b', '-v7')")
    if content.startswith(b"MATLAB "):
        content = _Version5(content).checked()
    else:
        listed = whosmat(io.BytesIO(content))
        contents.check_items(sum(math.prod(shape) for _, shape, _ in listed))

    found: Variables = {}
    for name, loaded in loadmat(io.BytesIO(content)).items():
        if isinstance(loaded, matlab.MatlabOpaque) and name == "None":
            name = loaded["s0"].item().decode()  # where SciPy leaves an object's name
        if not name.startswith("__"):
            found[name] = _value(loaded)
    return found


def _value(loaded: object) -> Value:
    """What `scipy.io.loadmat` gave for a variable, as a tree of values."""
    from scipy.io import matlab

    if isinstance(loaded, matlab.MatlabFunction):
        return Other("a function handle")
    if isinstance(loaded, matlab.MatlabOpaque):
        return Other("a table, a string or another MATLAB object")
    if hasattr(loaded, "toarray"):
        return Numeric(lambda: _dense(loaded))
    if not isinstance(loaded, np.ndarray):
        return Other("a value that SciPy cannot read")
    if loaded.dtype.names:
        structs = [
            variables.struct({field: _value(element[field]) for field in loaded.dtype.names})
            for element in loaded.ravel("F")
        ]
        return structs[0] if len(structs) == 1 else variables.struct_array(structs)
    if loaded.dtype == object:
        return variables.cell_array(_value(element) for element in loaded.ravel("F"))
    return variables.of_array(loaded)


def _dense(sparse_matrix: object) -> Shaped[np.ndarray, "rows columns"]:
    """A sparse matrix with its zeros written out."""
    from scipy import sparse

    matrix = sparse.csc_array(sparse_matrix)
    contents.check_items(math.prod(matrix.shape))
    matrix.check_format(full_check=True)  # `toarray` trusts the indices
    return matrix.toarray()


class _Version5:
    """A walk through a file of version 5 that adds up its sizes and mends Octave's quirks."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._byte_order = "<" if content[126:128] == b"IM" else ">"
        self._unpacked_bytes = 0
        self._items = 0
        self._repairs = 0

    def checked(self) -> bytes:
        """The file as SciPy can read it, if it is within the limits."""
        data = memoryview(bytearray(self._content))
        pieces = [self._content[:_HEADER_BYTES]]
        for element_type, body in self._elements(data[_HEADER_BYTES:]):
            if element_type == _COMPRESSED:
                body = self._checked_compressed(body)
            elif element_type == _ARRAY:
                self._check_array(body, depth=0)
            pieces.append(struct.pack(f"{self._byte_order}2I", element_type, len(body)))
            pieces.append(bytes(body))
        return b"".join(pieces) if self._repairs else self._content

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        """The type and the body of each element in a sequence."""
        position = 0
        while position + _TAG_BYTES <= len(data):
            element_type, size = struct.unpack_from(f"{self._byte_order}2I", data, position)
            position += _TAG_BYTES
            if small_size := element_type >> 16:  # up to four bytes are kept in the tag itself
                yield element_type & 0xFFFF, data[position - 4 : position][:small_size]
                continue
            yield element_type, data[position : position + size]
            padding = 0 if element_type == _COMPRESSED else -size % 8
            position += size + padding

    def _checked_compressed(self, body: memoryview) -> memoryview:
        """The body of a compressed element, packed again if an array in it was repaired."""
        unpacked = bytearray(zlib.decompressobj().decompress(body, contents.MAX_BYTES + 1))
        self._unpacked_bytes += len(unpacked)
        contents.check_unpacked(self._unpacked_bytes)
        earlier_repairs = self._repairs
        self._check_arrays_in(memoryview(unpacked), depth=0)
        return body if self._repairs == earlier_repairs else memoryview(zlib.compress(unpacked, 1))

    def _check_arrays_in(self, data: memoryview, depth: int) -> None:
        for element_type, body in self._elements(data):
            if element_type == _ARRAY:
                self._check_array(body, depth)

    def _check_array(self, body: memoryview, depth: int) -> None:
        """Counts the entries of an array and of those inside it, and repairs it in place."""
        if depth > variables.MAX_DEPTH:
            raise Unreadable("is nested too deeply")
        if len(body) < 4 * _TAG_BYTES:  # an empty array may have no flags and no dimensions
            return
        parts = self._elements(body[2 * _TAG_BYTES :])  # after the flags, whose size is fixed
        _, dimensions = next(parts)
        (flags,) = struct.unpack_from(f"{self._byte_order}I", body, _TAG_BYTES)
        array_class = flags & 0xFF

        # Octave gives a sparse logical matrix the class of a full one. Its parts tell them apart:
        # a name, row indices, column starts and values, where a full one has at most three.
        if array_class == _UINT8 and sum(1 for _ in parts) == 4:
            array_class = _SPARSE
            struct.pack_into(f"{self._byte_order}I", body, _TAG_BYTES, flags - _UINT8 + _SPARSE)
            self._repairs += 1

        # Octave sizes a matrix of text in bytes, and SciPy in letters. No text is needed, so
        # where the two differ it is made empty.
        if array_class == _CHAR and any(
            part_type == _UTF8 and not bytes(text).isascii() for part_type, text in parts
        ):
            dimensions[:] = bytes(len(dimensions))
            self._repairs += 1

        if array_class in (_SPARSE, _OPAQUE):  # SciPy allocates only what the file holds of these
            self._items += 1
        else:
            shape = np.frombuffer(dimensions[:256], f"{self._byte_order}u4")
            self._items += max(math.prod(shape.tolist()), 1)
        contents.check_items(self._items)
        if array_class in _NESTING:
            self._check_arrays_in(body[2 * _TAG_BYTES :], depth + 1)
