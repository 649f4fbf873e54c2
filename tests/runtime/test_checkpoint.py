import errno
import json
import os
import shutil

import numpy as np
import pytest

import ccrn_jax as ccrn
from samples import TESTS

NET, LOADS = ccrn.Network(2, 2), [0.2, 0.23, 0.33]


@pytest.fixture
def path(tmp_path):
    """A search that format 1 saved part of the way through."""
    return shutil.copy(TESTS / "formats/1/checkpoint.json", tmp_path / "search.json")


def search(path, net=NET, loads=LOADS, levels=3, progress=None):
    return ccrn.optimize(net, loads, ccrn.Grid(levels, checkpoint=path), progress=progress)


def test_format_1_resumes_where_it_stopped(path):
    saved, seen = json.loads(path.read_text())["evaluated"], []
    resumed = search(path, progress=lambda done, *_: seen.append(done))
    whole = ccrn.optimize(NET, LOADS, ccrn.Grid(3))
    assert 1000 < saved < seen[0]
    for result in (resumed, search(path)):
        assert result.evaluated == whole.evaluated
        assert result.solved is result.ruled_out is None
        np.testing.assert_array_equal(result.policy.a, whole.policy.a)
        np.testing.assert_array_equal(result.policy.b, whole.policy.b)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"net": ccrn.Network(2, 2, delta=0.4)}, "another search: it has delta = 0.5, not 0.4"),
        ({"levels": 4}, "it has levels = 3, not 4"),
        ({"loads": [0.2]}, "it has 3 values of lambda_p, not 1"),
        ({"loads": [0.2, 0.24, 0.33]}, "it has lambda_p = 0.23, not 0.24"),
    ],
)
def test_another_search_is_refused(path, change, message):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        search(path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:100], "not whole JSON"),
        (lambda text: "", "not whole JSON"),
        (lambda text: text.replace('"evaluated": ', '"evaluated": 1'), "checksum"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "has format 2"),
        (lambda text: '{"a": 1, "b": 0}', "is not a checkpoint"),
    ],
)
def test_a_damaged_file_is_refused(path, damage, message):
    path.write_text(damaged := damage(path.read_text()))
    with pytest.raises(ValueError, match=message):
        search(path)
    assert path.read_text() == damaged


def test_a_full_disk_leaves_the_last_good_state(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert search(path).complete
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
