"""The fit of wrong starts, against the outcomes of a three-level qubit, worked out exactly."""

from itertools import product

import numpy as np
import pytest

from qiskit_spam_pairs import SpamPairsError
from qiskit_spam_pairs.calibration.moments import Moments
from qiskit_spam_pairs.calibration.wrong_starts import Doubt, wrong_starts

from ..support.hardware import SPIN_FILE, find, spin_wrong_starts

X = np.eye(3)[[1, 0, 2]]


def outcomes(
    starts, prepared, up=0.01, down=0.02, excitation=0.0, decay=0.018, has_x=True, scales=(1, 1, 1)
):
    """The chance of each of the 8 outcomes, for a qubit that starts flipped or leaked."""
    half = np.array([[-excitation, decay, 0], [excitation, -decay, decay], [0, 0, -decay]]) / 2
    half += np.eye(3)
    reads_one = np.outer(scales, [up, -down, -down]) + np.array([0, 1, 1])  # by reading and level
    a, b, c = ([half @ np.diag(each) @ half for each in (1 - one, one)] for one in reads_one)
    levels = np.linalg.matrix_power(X, prepared) @ [1 - sum(starts), *starts]
    between = X if has_x else np.eye(3)
    return np.array(
        [
            (c[third] @ between @ b[second] @ a[first] @ levels).sum()
            for third, second, first in product((0, 1), repeat=3)
        ]
    )


def fitted(counts, has_x=True):
    """From counts by prepared state, qubit and outcome, (2, n, 8)."""
    size = counts.shape[1]
    states = np.repeat(np.uint8([[0], [1]]), size, axis=1)
    flips = np.array([counts[0, :, 1::2].sum(axis=1), counts[1, :, ::2].sum(axis=1)])
    moments = Moments(
        states, counts[:, 0].sum(axis=1), flips, {}, rereads=counts, x_before_last=has_x
    )
    return wrong_starts(moments, np.full(size, False))


def doubts_in(found):
    return {doubt: np.flatnonzero(at).tolist() for doubt, at in found.doubts.items() if at.any()}


@pytest.mark.parametrize("has_x", [True, False])
def test_exact_outcomes_give_the_wrong_starts(has_x, rng):
    starts = rng.uniform(0, 0.01, (40, 2)) * [1, has_x]
    errors = rng.uniform(0, [0.02, 0.04, 0.002, 0.03], (40, 4))
    chances = [
        [outcomes(own, bit, *rates, has_x) for own, rates in zip(starts, errors, strict=True)]
        for bit in (0, 1)
    ]
    found = fitted(1e6 * np.array(chances), has_x)
    assert found.preparation.starts == pytest.approx(starts, abs=1e-4)
    assert not doubts_in(found)


@pytest.mark.parametrize("starts", [(0, 0), (0.005, 0), (0, 0.005), (0.005, 0.005)])
def test_few_shots_leave_no_bias_and_honest_errors(starts, rng):
    counts = np.array([rng.multinomial(10_000, outcomes(starts, bit), 2000) for bit in (0, 1)])
    found = fitted(counts.astype(float))
    known = found.preparation
    assert known.starts.mean(axis=0) == pytest.approx(starts, abs=7e-5)
    assert known.covariances.mean(axis=0).diagonal() == pytest.approx(
        known.starts.var(axis=0), rel=0.2
    )
    assert sum(map(len, doubts_in(found).values())) <= 1


def test_each_failed_premise_is_named():
    healthy = [outcomes((0.01, 0.01), bit) for bit in (0, 1)]
    qubits = [
        healthy,
        [outcomes((0.03, 0), 0), outcomes((0, 0), 1)],
        [outcomes((0, 0.03), 0), outcomes((0, 0), 1, down=0.001, decay=0, up=0.001)],
        [outcomes((0.01, 0), 0), outcomes((0.06, 0), 1)],
        [outcomes((0, 0), bit, decay=1) for bit in (0, 1)],
        [each * np.isin(range(8), [0, 3, 4, 7]) for each in healthy],
    ]
    found = fitted(20_000 * np.swapaxes(qubits, 0, 1))
    assert doubts_in(found) == {
        Doubt.ONLY_ZEROS: [1, 2],
        Doubt.MORE_ONES: [3],
        Doubt.UNSTEADY: [4],
        Doubt.COPIED: [5],
    }
    assert found.preparation.errors == pytest.approx([0.02, 0, 0, 0.01, 0, 0], abs=6e-4)
    assert found.preparation.is_known.tolist() == [True, False, False, True, False, False]


def chip(rng, shots=10_000, most=(0.02, 0.03, 0.001, 0.03), **options):
    rates = rng.uniform(0.3, 1, (20, 4)) * most
    chances = [[outcomes((0.004, 0.004), bit, *own, **options) for own in rates] for bit in (0, 1)]
    return shots * np.array(chances)


@pytest.mark.parametrize(("scale", "word"), [(1.5, "more"), (0.5, "less")])
def test_mid_circuit_readings_unlike_final_ones_are_refused(scale, word, rng):
    with pytest.raises(SpamPairsError, match=f"mid-circuit readings err {word} often"):
        fitted(chip(rng, scales=(scale, scale, 1)))


@pytest.mark.parametrize(
    "options",
    [{"scales": (1, 1.5, 2)}, {"most": (0.1, 0.15, 0.02, 0.1)}, {"most": (0, 0, 0.01, 0.05)}],
    ids=["each disturbs the next", "poor qubits", "only transitions"],
)
def test_like_readings_pass_with_any_number_of_shots(options, rng):
    assert fitted(chip(rng, 1e9, **options)).preparation.is_known.all()


@pytest.mark.skipif(not find(SPIN_FILE), reason="the spin readings are absent; set SPAM_PAIRS_DATA")
def test_three_readings_of_a_spin_agree_with_twenty():
    chances, errors = spin_wrong_starts().T
    assert (abs(chances - [0.006, 0.054]) < 2 * errors).all()
    assert (errors < 0.01).all()
