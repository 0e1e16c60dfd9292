"""A file is whole and right, or it is refused."""

import os
import stat
from concurrent import futures

import numpy as np
import pytest

from qnstop_jax.storage import archive

CONTENT = archive.Content({"note": "text"}, {"a": np.arange(12.0), "b": np.ones((9000, 2), int)})


@pytest.fixture
def path(tmp_path):
    archive.write(tmp_path / "file.npz", CONTENT)
    return tmp_path / "file.npz"


def test_no_flipped_bit_gives_wrong_numbers(path):
    whole, refused = path.read_bytes(), 0
    for place in [*range(1200), *range(len(whole) - 400, len(whole))]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            header, arrays = archive.read(path)
        except ValueError as error:
            assert "damaged" in str(error) or "not a qnstop-jax file" in str(error)
            refused += 1
        else:  # The bit was in a time stamp or the like.
            assert header == CONTENT.header
            np.testing.assert_equal({name: arrays[name] for name in "ab"}, CONTENT.arrays)
    assert refused > 1000


@pytest.mark.parametrize("shape", [b"(1000, 2)", b"(9000, 2("])
def test_a_damaged_array_header_is_found_by_the_checksum(shape, path):
    path.write_bytes(path.read_bytes().replace(b"(9000, 2)", shape))
    with pytest.raises(ValueError, match=r"damaged.*checksum"):
        archive.read(path)


def test_several_writers_of_one_path_all_succeed(path):
    with futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: archive.write(path, CONTENT._replace(header={"i": i})), range(40)))
    assert archive.read(path).header["i"] in range(40) and os.listdir(path.parent) == [path.name]


def test_saving_over_a_private_file_keeps_it_private(path):
    path.chmod(0o600)
    archive.write(path, CONTENT)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
