"""What a type checker must make of the public API. ``.ci/check_types.py`` runs mypy on this.

Each ``type: ignore`` marks a wrong use. If the checker lets one pass, the unused mark fails.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, PrimitiveResult, SamplerPubResult
from qiskit.result import Counts, Result
from typing_extensions import assert_type

from qiskit_spam_pairs import PairCorrelatedMitigator, PairCorrelatedSampler
from qiskit_spam_pairs.results import (
    ExpectationValue,
    MitigatedProbDistribution,
    MitigatedQuasiDistribution,
)


def counts_and_lists(mitigator: PairCorrelatedMitigator, counts: Counts, bits: BitArray) -> None:
    assert_type(mitigator.quasi_probabilities({"0": 1}), MitigatedQuasiDistribution)
    assert_type(mitigator.quasi_probabilities(["0", "1"]), MitigatedQuasiDistribution)
    assert_type(mitigator.quasi_probabilities([counts, counts]), list[MitigatedQuasiDistribution])
    assert_type(mitigator.probabilities(bits, [3], method="local"), MitigatedProbDistribution)
    assert_type(mitigator.probabilities([bits], [[3]]), list[MitigatedProbDistribution])
    assert_type(mitigator.expectation_value(counts, "Z"), ExpectationValue)
    assert_type(mitigator.expectation_value(counts, np.ones(2)), ExpectationValue)
    assert_type(mitigator.expectation_value(counts, len)[0], float)
    assert_type(mitigator.expectation_value(counts, ["Z", {"0": 1}]), list[ExpectationValue])
    assert_type(mitigator.expectation_value([counts], "Z"), list[ExpectationValue])


def results(
    mitigator: PairCorrelatedMitigator,
    circuit: QuantumCircuit,
    whole: PrimitiveResult[SamplerPubResult],
    of_backend: Result,
) -> None:
    assert_type(mitigator.mitigate(whole[0], circuit), MitigatedQuasiDistribution)
    assert_type(mitigator.mitigate(whole, [circuit]), list[MitigatedQuasiDistribution])
    assert_type(mitigator.mitigate(of_backend, [circuit]), list[MitigatedQuasiDistribution])
    assert_type(
        mitigator.mitigate(whole[0], circuit, correction="bayesian"), MitigatedProbDistribution
    )
    assert_type(mitigator.expectation_values(whole[0], circuit, "Z"), ExpectationValue)
    assert_type(mitigator.expectation_values(whole[0], circuit, ["Z"]), list[ExpectationValue])
    assert_type(mitigator.expectation_values(whole, [circuit], "Z"), list[ExpectationValue])
    assert_type(mitigator.correct_shots(whole[0], circuit), BitArray)
    assert_type(mitigator.correct_shots(whole, [circuit]), list[BitArray])


def wrong_uses(mitigator: PairCorrelatedMitigator, sampler: PairCorrelatedSampler) -> None:
    job = sampler.run([QuantumCircuit(1)])
    job.result()[0].quasi_probabilities()["01"]  # type: ignore[index]
    job.result()[0].expectation_value("Z") - 1  # type: ignore[operator]
    mitigator.mitigate(job).binary_probabilities()  # type: ignore[attr-defined]
    mitigator.quasi_probabilities([{"0": 1}]).method  # type: ignore[attr-defined]  # noqa: B018
    mitigator.probabilities({"0": 1}, correction="nearest")  # type: ignore[call-overload]
    mitigator.expectation_value({"0": 1})[2]  # type: ignore[misc]
