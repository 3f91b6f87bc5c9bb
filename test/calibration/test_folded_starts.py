"""The warning that a plain calibration's wrong starts may have moved a result far."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli
from qiskit_experiments.data_processing import LocalReadoutMitigator

from qiskit_spam_pairs import PairCorrelatedEstimator, PairCorrelatedMitigator, SpamPairsWarning
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import ghz_states, run, to_counts

SIZE, FOLDED = 30, "corrects preparation errors as if"
DEVICE = CorrelatedReadoutBackend([(0.01, 0.02)] * SIZE, seed=1)


def imported(**origin):
    local = LocalReadoutMitigator([np.array([[0.99, 0.02], [0.01, 0.98]])] * SIZE, range(SIZE))
    calibration = calibration_of(PairCorrelatedMitigator.from_local(local, shots=10**6))
    origin = replace(calibration.provenance, **origin)
    return PairCorrelatedMitigator(replace(calibration, provenance=origin))


@pytest.fixture(scope="module")
def ghz():
    rng = np.random.default_rng(0)
    return to_counts(DEVICE.read_out(ghz_states(SIZE, 20_000, rng), seed=rng))


def test_a_wide_parity_warns_once_and_a_narrow_one_never(ghz):
    mitigator = imported()
    mitigator.expectation_value(ghz, "I" * 22 + "Z" * 8)
    with pytest.warns(SpamPairsWarning, match=r"0.50% .*a guess.* separate_preparation=True"):
        mitigator.expectation_value(ghz)
    mitigator.expectation_value(ghz)
    mitigator.quasi_probabilities(ghz)


def test_a_peak_warns(ghz):
    with pytest.warns(SpamPairsWarning, match=r"peak 0\.\d+ by about 0\.07"):
        imported().quasi_probabilities(ghz)


def test_the_estimator_warns():
    device = CorrelatedReadoutBackend([(0.005, 0.015)] * SIZE, reset_errors=[(0.005, 0.005)] * SIZE)
    estimator = PairCorrelatedEstimator(device, imported(), shot_budget=0)
    with pytest.warns(SpamPairsWarning, match=FOLDED):
        estimator.run([(QuantumCircuit(SIZE), Pauli("Z" * SIZE))], precision=0.05).result()


def test_the_size_named_is_what_taking_them_out_changes(ghz):
    mitigator = imported(init_errors=(0.002,) * SIZE, twirled=True)
    with pytest.warns(SpamPairsWarning, match="`init_error`.*without measurement twirl") as caught:
        folded = mitigator.expectation_value(ghz)[0]
    named = float(str(caught[0].message).split("by about ")[1].split(",")[0])
    given = mitigator.with_preparation_errors(dict.fromkeys(range(SIZE), 0.002))
    assert named == pytest.approx(folded - given.expectation_value(ghz)[0], rel=0.12)


def test_a_shift_within_three_error_bars_is_no_news():
    rng = np.random.default_rng(0)
    imported().expectation_value(to_counts(DEVICE.read_out(ghz_states(SIZE, 100, rng), seed=rng)))


@pytest.mark.parametrize(
    "origin",
    [{"accepts_preparation": True}, {"init_errors": (0,) * SIZE}, {"init_errors": (5e-4,) * SIZE}],
    ids=["chosen", "known to be none", "listed as small"],
)
def test_quiet_where_nothing_is_in_doubt(ghz, origin):
    assert imported(**origin).expectation_value(ghz)[0] == pytest.approx(1, abs=0.1)


def test_an_experiment_warns_unless_it_was_told_what_to_do():
    leaky = CorrelatedReadoutBackend([(0.01, 0.02)] * 4, leaked_starts=0.02, seed=1)
    counts = to_counts(leaky.read_out(np.zeros((9000, 4))))
    counts["0001"] += 1000  # keeps the parity inside its range
    with pytest.warns(SpamPairsWarning, match=r"2\.00% .*`init_error`"):
        run(leaky, shots=2000).expectation_value(counts)
    for choice in (False, True):
        run(leaky, shots=2000, separate_preparation=choice).expectation_value(counts)
