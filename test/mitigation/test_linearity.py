"""The laws of a mean, on a device with every kind of link, and on entangled states."""

import json
from collections import Counter
from itertools import combinations
from unittest.mock import Mock

import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.mitigation.local import blocks, expectation
from qiskit_spam_pairs.mitigator import calibration_of

from ..support.devices import to_counts
from ..support.trial import design, fit, random_device, random_state

SIZE = 11


@pytest.fixture(scope="module")
def device():
    crowded = random_device("crowded", SIZE, np.random.default_rng(1))
    crowded.effects /= 2
    crowded.joint /= 2
    crowded.effects += np.array([0.0008, 0.0014])[:, None, None] * (1 - np.eye(SIZE))
    crowded.joint += np.triu(np.full((SIZE, SIZE), 0.0003), 1)
    return crowded


@pytest.fixture(scope="module")
def linked(device):
    mitigator = fit(device, design(SIZE), 60_000, np.random.default_rng(1))
    weak = calibration_of(mitigator).model.weak
    assert weak.joint.any()
    assert weak.slopes.all()
    return mitigator


def sample(device, kind, rng, shots=5000):
    return to_counts(device.read(rng.choice(random_state(kind, SIZE, rng), shots), rng))


def random_terms(rng, count=12):
    labels = ("".join(rng.choice(list("IIIIIZZ01"), SIZE)) for _ in range(count))
    return {label: rng.normal() for label in labels}


@pytest.mark.parametrize("method", ["auto", "local", "exact"])
@pytest.mark.parametrize("kind", ["GHZ", "product", "domains"])
def test_terms_together_apart_and_in_a_list(linked, device, kind, method, rng):
    counts, terms = sample(device, kind, rng), random_terms(rng, 4 if method == "exact" else 12)
    whole = linked.expectation_value(counts, terms, method=method)
    listed = linked.expectation_value(counts, list(terms), method=method)
    alone = [linked.expectation_value(counts, t, method=method) for t in [*terms][:2]]
    assert np.array(listed[:2]) == pytest.approx(np.array(alone), rel=1e-10)
    # The exact method solves each request's own neighbourhood, and weak slopes reach across those.
    tolerance = 3e-4 if method == "exact" else 1e-12
    assert whole[0] == pytest.approx(np.array(listed)[:, 0] @ [*terms.values()], abs=tolerance)


@pytest.mark.parametrize("method", ["auto", "local", "exact"])
def test_pooled_counts_give_the_pooled_mean(linked, device, method, rng):
    parts = [Counter(sample(device, kind, rng, n)) for kind, n in [("W", 1000), ("GHZ", 3000)]]
    for observable in ("I" * 10 + "Z", "1Z" + "I" * 9, random_terms(rng, 3)):
        first, second, both = (
            linked.expectation_value(dict(counts), observable, method=method)[0]
            for counts in (*parts, parts[0] + parts[1])
        )
        assert both == pytest.approx((first + 3 * second) / 4, abs=1e-12)


def test_other_spellings_of_an_observable_agree(linked, device, rng):
    counts, rest = sample(device, "mixture", rng), "Z1IIZI0IIZ"
    values = linked.expectation_value(counts, [letter + rest for letter in "01ZI"], method="local")
    (zero, one, z, none), bound = np.array(values)[:, 0], values[2].cut_error / 10
    assert [zero - one, zero + one] == pytest.approx([z, none], abs=bound)


@pytest.mark.parametrize("block_size", [2, 8])
def test_every_method_against_the_dense_inverse(linked, device, block_size, monkeypatch, rng):
    monkeypatch.setattr(blocks, "_MAX_BLOCK_QUBITS", block_size)
    mitigator, counts = PairCorrelatedMitigator(**linked.settings), sample(device, "GHZ", rng)
    measured = np.bincount([int(key, 2) for key in counts], [*counts.values()], 2**SIZE) / 5000
    dense = np.linalg.solve(mitigator.assignment_matrix(), measured)
    states = np.arange(2**SIZE)
    for qubits in ([3], [0, 7], range(SIZE)):
        mask = sum(1 << qubit for qubit in qubits)
        parity = dense @ (-1.0) ** np.bitwise_count(states & mask)
        peak = dense @ (states & mask == 0)
        for label, expected in [("Z", parity), ("0", peak)]:
            exact, local = (
                mitigator.expectation_value(counts, label * len(qubits), qubits, method=method)
                for method in ("exact", "local")
            )
            assert exact[0] == pytest.approx(expected, abs=1e-9 if len(qubits) == SIZE else 2e-4)
            assert local[0] == pytest.approx(expected, abs=local.cut_error)
            assert local[1] == pytest.approx(exact[1], rel=0.05)
        for method in ("exact", "local"):
            quasi = mitigator.quasi_probabilities(counts, qubits, method=method)
            assert quasi[0] == pytest.approx(peak, abs=5e-4 + quasi.cut_error)


@pytest.mark.parametrize("method", ["exact", "local"])
@pytest.mark.parametrize("source", ["slope_variances", "pair_variances", "scatter"])
def test_each_source_moves_the_mean_as_far_as_its_error_bar_says(linked, device, source, method):
    """Make one entry the only uncertain one, and then move it by its standard error."""
    document, step = json.loads(linked.settings["calibration"]), 1e-4
    nothing, zeros = {"rows": [], "columns": [], "values": []}, np.zeros((SIZE, 2))
    document |= dict.fromkeys(["covariance", "pair_variances"], nothing) | {"pair_deviation": 0}
    document |= dict.fromkeys(["scatter", "slope_variances", "slope_deviations"], zeros.tolist())
    document["scatter_deviations"] = zeros.tolist()
    moved = json.loads(json.dumps(document))
    if source == "pair_variances":
        document[source] = {"rows": [2], "columns": [9], "values": [step**2]}
        for key, entry in zip(nothing, (2, 9, step), strict=True):
            moved["weak"]["joint"][key].append(entry)
    else:
        zeros[2, 1] = step**2
        document[source] = zeros.tolist()
        if source == "scatter":
            moved["flips"][2]["coefficients"][1] += step
        else:
            moved["weak"]["slopes"][2][1] += step
            moved["weak"]["offsets"][2][1] -= step * (document["centres"][2][1] - 1)
    ones = device.read(np.ones((3000, SIZE), np.uint8), np.random.default_rng(0))
    counts = {key: count * 10**12 for key, count in to_counts(ones).items()}
    before, after = (
        PairCorrelatedMitigator(json.dumps(each)).expectation_value(
            counts, "ZZ", [2, 9], method=method
        )
        for each in (document, moved)
    )
    assert before[1] == pytest.approx(abs(after[0] - before[0]), rel=0.05)


def test_a_list_of_observables_shares_its_blocks(linked, device, monkeypatch, rng):
    mitigator, counts = PairCorrelatedMitigator(**linked.settings), sample(device, "W", rng)
    monkeypatch.setattr(blocks, "invert", invert := Mock(wraps=blocks.invert))
    values = mitigator.expectation_value(counts, list(random_terms(rng, 65)))
    assert (len(values), invert.call_count) == (65, 0)
    mitigator.expectation_value(
        dict.fromkeys(["00", "11"], 9), "ZZ", [0, 5], method="local"
    )  # other blocks
    assert invert.call_count


@pytest.mark.parametrize("block_size", [2, 4])
def test_all_pairs_together_are_each_alone_and_the_exact_ones(
    linked, device, block_size, monkeypatch, rng
):
    monkeypatch.setattr(blocks, "_MAX_BLOCK_QUBITS", block_size)
    monkeypatch.setattr(expectation, "_MOST_JOINT_CELLS", 200)
    monkeypatch.setattr(expectation, "_CHUNK", 100)
    mitigator, counts = PairCorrelatedMitigator(**linked.settings), sample(device, "domains", rng)
    counts = {key: count * 100 for key, count in counts.items()}  # the calibration's error counts
    labels = [
        "I" * i + rng.choice(list("ZZ0")) + "I" * (j - i - 1) + "Z" + "I" * (SIZE - 1 - j)
        for i, j in combinations(range(SIZE), 2)
    ]
    together = mitigator.expectation_value(counts, labels, method="local")
    for label, value in list(zip(labels, together, strict=True))[::4]:
        alone, exact = (
            mitigator.expectation_value(counts, label, method=m) for m in ("local", "exact")
        )
        assert value == pytest.approx(alone, rel=1e-10)
        assert value[0] == pytest.approx(exact[0], abs=value.cut_error + 2e-4)
        assert value[1] == pytest.approx(exact[1], rel=0.05)
