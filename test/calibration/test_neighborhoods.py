from itertools import product

import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedReadoutExperiment, SpamPairsError, moore_neighborhoods

from ..support.devices import bad_quality, run, small_device


@pytest.mark.parametrize(("dimensions", "radius"), [(1, 2), (2, 1), (2, 2), (3, 1)])
def test_moore_sizes_in_the_bulk_and_at_a_corner(dimensions, radius):
    coords = dict(enumerate(product(range(5), repeat=dimensions)))
    neighborhoods = moore_neighborhoods(coords, radius)
    assert len(neighborhoods[len(coords) // 2]) == (2 * radius + 1) ** dimensions - 1
    assert len(neighborhoods[0]) == (radius + 1) ** dimensions - 1


def test_moore_with_physical_labels_and_plain_numbers():
    coords = {14: 0.1, 13: 0.2, 12: 0.30000000000000004, np.int64(11): 0.4}
    assert moore_neighborhoods(coords, 0.1) == {14: (13,), 13: (12, 14), 12: (11, 13), 11: (12,)}
    assert moore_neighborhoods(coords, 0)[13] == ()


@pytest.mark.parametrize(("coords", "radius"), [({0: (0,), 1: (0, 1)}, 1), ({0: 0}, -1), ([0], 1)])
def test_moore_refuses_bad_input(coords, radius):
    with pytest.raises(SpamPairsError, match="must"):
        moore_neighborhoods(coords, radius)


def test_hops_are_counted_on_the_device():
    def neighborhoods(hops):
        with bad_quality("miss the model"):  # a spectator is three hops away
            mitigator = run(small_device(), [3, 0, 2], neighborhoods=hops, design="filtered")
        return mitigator.neighborhoods

    assert neighborhoods(0) == {3: (), 0: (), 2: ()}
    assert neighborhoods(1) == {3: (2,), 0: (), 2: (3,)}
    assert neighborhoods(2) == {3: (2,), 0: (2,), 2: (0, 3)}


def test_given_neighborhoods_bound_the_sparse_search():
    mitigator = run(small_device(), neighborhoods={0: [3, 1]})
    assert mitigator.neighborhoods == {0: (3,), 1: (), 2: (), 3: (), 4: ()}


@pytest.mark.parametrize(
    ("spec", "phrase"),
    [({0: [7]}, "qubit 7"), ("nearest", "'auto', 'all'"), (-1, "0 or more"), ([1], "a mapping")],
)
def test_bad_neighborhoods(spec, phrase):
    with pytest.raises(SpamPairsError, match=phrase):
        PairCorrelatedReadoutExperiment([0, 1], neighborhoods=spec)


def test_hops_need_a_coupling_map():
    with pytest.raises(SpamPairsError, match="coupling map"):
        PairCorrelatedReadoutExperiment([0, 1], neighborhoods=1).circuits()
