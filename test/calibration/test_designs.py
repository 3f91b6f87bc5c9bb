import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedReadoutExperiment, SpamPairsError, moore_neighborhoods
from qiskit_spam_pairs.testing import reference_backend

from ..support import reference
from ..support.devices import default_labels, design_labels, to_bits


def prepared(experiment):
    return [int(circuit.metadata["state_label"], 2) for circuit in experiment.circuits()]


def line(size, radius):
    return moore_neighborhoods({qubit: qubit for qubit in range(size)}, radius)


@pytest.mark.parametrize("seed", range(6))
def test_filtered_design_is_each_filtered_state_once(seed):
    rng = np.random.default_rng(seed)
    size = 2 + seed
    neighborhoods = {
        i: [j for j in range(size) if j != i and rng.random() < 0.3] for i in range(size)
    }
    experiment = PairCorrelatedReadoutExperiment(
        range(size), neighborhoods=neighborhoods, design="filtered"
    )
    assert sorted(prepared(experiment)) == sorted(reference.filtered_states(size, neighborhoods))
    k = max(map(len, neighborhoods.values()))
    assert experiment.num_circuits <= 2 * size * 2**k + 2 * size**2 * 4**k


def test_cost_is_known_in_advance():
    experiment = PairCorrelatedReadoutExperiment(
        range(8), neighborhoods=line(8, 1), design="filtered"
    )
    assert experiment.num_circuits == len(reference.filtered_states(8, line(8, 1))) == 176
    assert experiment.total_shots == 176 * 4096
    experiment.set_run_options(shots=100)
    assert experiment.total_shots == 17600


def test_complete_design():
    states = prepared(PairCorrelatedReadoutExperiment([4, 2, 9], design="complete"))
    assert sorted(states) == list(range(8)) != states


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"design": "complete"}, f"{2**40} circuits.*packed"),
        ({"design": "filtered", "neighborhoods": "all"}, f"{2**40} circuits.*packed"),
        ({"design": "filtered", "neighborhoods": line(40, 2)}, r"between \d+ and \d+ circuits"),
        ({"neighborhoods": "all"}, f"{2**40} circuits"),
        ({"design": "filtered"}, "neighbourhoods in advance"),
        ({"design": "hadamard"}, "must be one of"),
    ],
)
def test_senseless_designs_are_refused_at_once(options, phrase):
    with pytest.raises(SpamPairsError, match=phrase):
        PairCorrelatedReadoutExperiment(range(40), **options)


@pytest.mark.parametrize(
    ("size", "count"), [(1, 2), (5, 32), (7, 64), (8, 64), (9, 128), (156, 128)]
)
def test_default_packed_design(size, count):
    labels = default_labels(size)
    assert len(set(labels)) == len(labels) == count
    assert (np.array([to_bits(label) for label in labels]).sum(axis=0) == count // 2).all()


def test_no_qubit_mimics_another_or_a_product_of_two():
    signs = 1 - 2.0 * np.array([to_bits(label) for label in default_labels(156)])
    assert abs(signs.T @ signs - 128 * np.eye(156)).max() <= 0.25 * 128
    assert max(abs((signs.T * column) @ signs).max() for column in signs.T) <= 0.5 * 128


def test_count_and_seed_options():
    first = design_labels(range(12), num_circuits=41, seed=1)
    assert len(set(first)) == 41
    assert first == design_labels(range(12), num_circuits=41, seed=1) != sorted(first)
    assert set(first) != set(design_labels(range(12), num_circuits=41, seed=2))
    assert set(first) != set(design_labels(range(12, 24), num_circuits=41, seed=1))


def covers(experiment, neighborhoods):
    states = np.array(
        [to_bits(circuit.metadata["state_label"]) for circuit in experiment.circuits()]
    )
    return all(
        len(np.unique(states[:, [qubit, *others]], axis=0)) == 2 ** (1 + len(others))
        for qubit, others in neighborhoods.items()
    )


@pytest.mark.parametrize(
    ("size", "radius", "most"), [(8, 1, 64), (156, 2, 128), (300, 2, 160), (60, 3, 200)]
)
def test_packed_design_covers_given_neighborhoods(size, radius, most):
    experiment = PairCorrelatedReadoutExperiment(range(size), neighborhoods=line(size, radius))
    assert covers(experiment, line(size, radius))
    assert experiment.num_circuits <= most


def test_one_hop_on_a_whole_chip_takes_128_circuits():
    backend = reference_backend()
    experiment = PairCorrelatedReadoutExperiment(backend=backend, neighborhoods=1)
    assert experiment.num_circuits == 128
    assert covers(experiment, {q: list(backend.coupling_map.neighbors(q)) for q in range(156)})


def test_too_few_circuits_to_cover_are_refused():
    experiment = PairCorrelatedReadoutExperiment(range(12), neighborhoods=line(12, 2))
    experiment.set_experiment_options(num_circuits=16)
    with pytest.raises(SpamPairsError, match="cannot cover"):
        experiment.circuits()


def test_circuits_hold_only_x_barriers_and_measurements():
    for circuit in PairCorrelatedReadoutExperiment([7, 3, 5]).circuits():
        steps = [
            (step.name, *(circuit.find_bit(bit).index for bit in step.qubits + step.clbits))
            for step in circuit.data
        ]
        ones = np.flatnonzero(to_bits(circuit.metadata["state_label"]))
        assert steps == [
            *(("x", q) for q in ones),
            ("barrier", 0, 1, 2),
            *(("measure", q, q) for q in range(3)),
        ]
