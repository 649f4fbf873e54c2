"""The arrays in NumPy's .npz archives."""

import math
import zipfile

import numpy as np

from ccrn_jax.formats import contents, variables
from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.formats.variables import Variables


def read(archive: zipfile.ZipFile) -> Variables:
    """The arrays by name. One of Python objects is left out, since to read it runs a pickle."""
    found: Variables = {}
    items = 0
    for member_name in archive.namelist():
        if not member_name.endswith(".npy"):
            continue
        name = member_name.removesuffix(".npy")
        size, dtype = _size_and_type(archive, member_name)
        items += size
        contents.check_items(items)
        contents.check_unpacked(size * dtype.itemsize)
        if not dtype.hasobject:
            with archive.open(member_name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
            found[name] = variables.of_array(array)
        elif name.lower() in ("a", "b"):
            raise Unreadable(f"holds {name} as pickled objects; save numpy.asarray({name}, float)")
    return found


def _size_and_type(archive: zipfile.ZipFile, member_name: str) -> tuple[int, np.dtype]:
    """The number of entries and the type that a member states, which NumPy would allocate."""
    with archive.open(member_name) as member:
        if np.lib.format.read_magic(member) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(member)
    return math.prod(shape), dtype
