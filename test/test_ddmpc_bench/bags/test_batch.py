import numpy as np
import pytest

from ddmpc_bench.bags.batch import bytes_at


@pytest.mark.parametrize("length", [0, 1, 5])
@pytest.mark.parametrize("starts", [[], [7], [7, 0, 1, 1]])
def test_bytes_are_gathered_from_any_places_up_to_the_end(starts, length):
    data = b"ab\0\0cdef\0gh\0"
    found = bytes_at(data, np.array(starts, dtype=int), length)
    assert found.shape == (len(starts), length)
    assert [row.tobytes() for row in found] == [data[at : at + length] for at in starts]
