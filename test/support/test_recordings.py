"""The readers of the published files, against the same data in another form."""

import lzma
import pickle

import pytest

from . import hardware


def test_the_unpickler_builds_nothing(tmp_path):
    (tmp_path / "file.lz").write_bytes(lzma.compress(pickle.dumps([[complex(1, 2)]])))
    with pytest.raises(pickle.UnpicklingError, match="not only counts"):
        hardware.read_published_ibm(tmp_path / "file.lz", 300)


@pytest.mark.parametrize(
    ("published", "converted", "read"),
    [
        (
            "ibm_hanoi_confusion_matrix.lz",
            hardware.HANOI_10K,
            lambda path: hardware.read_published_ibm(path, 300),
        ),
        (
            "12q_readout_raw_data.txt",
            "sycamore_12q",
            lambda path: hardware.read_published_sycamore(path, 12),
        ),
    ],
)
def test_published_files(published, converted, read):
    if not (hardware.find(published) and hardware.find(f"{converted}.json.gz")):
        pytest.skip("this needs the recorded data in both of its forms")
    jobs, expected = read(hardware.find(published)), hardware.read_converted(converted)
    assert (jobs, hardware.predecessors(jobs)) == (expected, hardware.predecessors(expected))
