"""Effects that are too weak to name, on states in which they add up."""

import json
from pathlib import Path

import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsWarning
from qiskit_spam_pairs.diagnostics import effects_table
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import accepting_preparation, calibrate, chain, found, ghz_states, to_counts
from ..support.shot_states import to_bit_array
from ..support.trial import Device, design, fit

SIZE = 30
MEAN_Z = {"I" * qubit + "Z" + "I" * (SIZE - 1 - qubit): 1 / SIZE for qubit in range(SIZE)}


def faint_device(up, down):
    effects = np.array([up, down]).reshape(2, -1, 1) * (1 - np.eye(SIZE))
    return Device(np.tile([0.02, 0.03], (SIZE, 1)), effects, np.zeros((SIZE, SIZE)), chain(SIZE))


def test_weak_pairs_are_corrected_but_not_named(rng):
    pairs = [((i, j), 0.0004) for i in range(20) for j in range(i + 1, min(i + 4, 20))]
    backend = CorrelatedReadoutBackend([(0.02, 0.03)] * 20, joint_flips=pairs, seed=1)
    mitigator = calibrate(backend, 156)
    assert len(mitigator.pairs) == len(effects_table(mitigator)) < 10
    assert "leave out the pairs that are too weak to name" in mitigator.verdict.notes[0]
    counts = to_counts(backend.read_out(ghz_states(20, 200_000, rng)))
    product = PairCorrelatedMitigator.from_local(mitigator.to_local(), shots=10_000)
    mean, error = mitigator.expectation_value(counts)
    assert abs(mean - 1) < 2.5 * error
    with pytest.warns(SpamPairsWarning, match="far outside"):
        without = accepting_preparation(product).expectation_value(counts)[0]
    assert without - mean == pytest.approx(4 * 54 * 0.0004, rel=0.35)


@pytest.mark.parametrize(
    ("up", "down", "filling"),
    [(4e-4, 4e-4, None), (4e-4, -4e-4, 0.5), (*[np.linspace(0, 8e-4, SIZE)] * 2, 0.3)],
    ids=["alike, our design", "opposite, random states", "by qubit, few ones"],
)
def test_weak_spectators_add_up_rightly_whatever_states_were_used(up, down, filling, rng):
    device = faint_device(up, down)
    states = design(SIZE) if filling is None else rng.random((64, SIZE)) < filling
    mitigator = fit(device, states.astype(np.uint8), 300_000, rng)
    assert found(mitigator) == (set(), set())
    assert mitigator.verdict.cross_validated_error < mitigator.verdict.product_error
    for bit in (0, 1):
        data = to_bit_array(device.read(np.full((40_000, SIZE), bit, np.uint8), rng))
        mean, error = mitigator.expectation_value(data, MEAN_Z)
        # Without the slopes, it would be off by 0.012.
        assert abs(mean - (-1) ** bit) < 3 * error < 0.007


@pytest.mark.parametrize(("in_blocks_of", "effect"), [(1, 1e-3), (5, 2e-4)])
def test_single_weak_spectators_are_corrected_and_not_overdone(in_blocks_of, effect, rng):
    """Half of the qubits raise the others' rates, and half lower them, so that no slope helps."""
    signs = np.arange(SIZE) < SIZE // 2
    device = faint_device(0, 0)
    device.effects[:] = effect * (2 * signs - 1) * (1 - np.eye(SIZE))
    states = np.repeat(rng.random((128, SIZE // in_blocks_of)) < 0.5, in_blocks_of, axis=1)
    mitigator = fit(device, states.astype(np.uint8), 300_000, rng)
    data = to_bit_array(device.read(np.tile(signs, (40_000, 1)).astype(np.uint8), rng))
    means = [mitigator.expectation_value(data, "Z", [qubit])[0] for qubit in range(SIZE)]
    uncorrected = SIZE * effect
    assert abs(np.mean(means * (1 - 2 * signs)) - 1) < 0.6 * uncorrected


@pytest.mark.parametrize("version", [2, 3])
def test_the_other_bits_of_a_shot_count_as_they_were_read(version, rng):
    """In a GHZ state, their mean reading is the same in both halves, and their effect is not."""
    device = faint_device(5e-4, 5e-4)
    mitigator = fit(device, design(SIZE), 400_000, rng) if version == 3 else of_version_2(device)
    halves = [device.read(np.full((30_000, SIZE), bit, np.uint8), rng) for bit in (0, 1)]
    data, qubits = to_bit_array(np.vstack(halves)), range(0, SIZE, 2)
    for method in ("exact", "local"):
        means = [mitigator.expectation_value(data, "Z", [q], method=method)[0] for q in qubits]
        peaks = [mitigator.quasi_probabilities(data, [q], method=method)[0] for q in qubits]
        # By their mean reading, these would be off by 0.015 and 0.007.
        assert np.mean(means) == pytest.approx(0, abs=0.002)
        assert np.mean(peaks) == pytest.approx(0.5, abs=0.001)


def of_version_2(device):
    """A file that holds each weak spectator on its own."""
    document = json.loads((Path(__file__).parents[1] / "fixtures/version_2.json").read_text())
    nothing = {"rows": [], "columns": [], "values": []}
    rows, columns = device.effects[0].nonzero()
    shifts = {"rows": rows.tolist(), "columns": columns.tolist(), "values": [5.3e-4] * len(rows)}
    rates = {"spectators": [], "masks": [1, 1], "patterns": [0, 1], "coefficients": [0.02, 0.03]}
    document |= {
        "qubits": list(range(SIZE)),
        "flips": [rates | {"qubits": [qubit]} for qubit in range(SIZE)],
        "covariance": nothing,
        "weak": {"joint": nothing, "variances": nothing, "shifts": shifts, "offsets": [0] * SIZE},
        "provenance": document["provenance"] | {"coordinates": None},
    }
    document |= {key: [] for key in ("pairs", "clusters", "shared_errors")}
    document |= dict.fromkeys(["preparation", "measurements"])
    return PairCorrelatedMitigator(json.dumps(document))
