"""What the Estimator asks of the model and of the correction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import PubResult

from ...bits import Floats
from ...inputs.circuit_forms import Source
from ...inputs.pubs import Pub
from ...inputs.result_forms import read_pub_data
from ...mitigation.evaluation import Evaluation as Part
from ...mitigation.means import measure, sum_of_means
from ...mitigation.planning.planner import Options
from ...mitigation.request.observables import OPERATOR_LETTERS, ProductSum
from ...mitigation.request.readings import Readings
from ...mitigator import PairCorrelatedMitigator, calibration_of, corrector_of

__all__ = ["Part", "ProductSum"]


def flip_rates(mitigator: PairCorrelatedMitigator) -> Floats:
    """P(1|0) and P(0|1) of each of the mitigator's qubits, (n, 2)."""
    return calibration_of(mitigator).model.average_flip_rates()


def rate_variances(mitigator: PairCorrelatedMitigator, qubits: Sequence[int]) -> Floats:
    """The variance of each of these qubits' flip rates, averaged over its two states."""
    model = calibration_of(mitigator).model
    factors = [model.flip_factors[model.index_of[qubit]] for qubit in qubits]
    return np.array(
        [sum(model.average(each, own)[1] ** 2 for own in (0, 1)) / 2 for each in factors]
    )


def diagonal(terms: Sequence[tuple[str, float]]) -> ProductSum:
    """From strings of I, Z, 0 and 1 whose first letter is bit 0, and their coefficients."""
    operators = [[OPERATOR_LETTERS.index(letter) for letter in label] for label, _ in terms]
    return ProductSum(np.array(operators, np.uint8), np.array([value for _, value in terms], float))


def readings_of(
    result: PubResult, circuit: QuantumCircuit, mitigator: PairCorrelatedMitigator
) -> Iterator[Readings]:
    """The shots of each point of a pub."""
    data = read_pub_data(result, None, Source(circuit))
    return Pub(data, circuit, calibration_of(mitigator)).points()


def part_of_mean(
    mitigator: PairCorrelatedMitigator, readings: Readings, observable: ProductSum
) -> Part:
    return measure(corrector_of(mitigator).planner, readings, observable, Options()).summary()


def mean_and_error(
    mitigator: PairCorrelatedMitigator, parts: Sequence[Part]
) -> tuple[float, float]:
    """Of a sum of parts that have shots of their own, but share the calibration."""
    return sum_of_means(corrector_of(mitigator).planner, parts)[:2] if parts else (0.0, 0.0)


def calibration_variance(mitigator: PairCorrelatedMitigator, parts: Sequence[Part]) -> float:
    """The calibration's share of the variance of that sum."""
    if not parts:
        return 0.0
    gradient = np.sum([part.gradient for part in parts], axis=0)
    return float(calibration_of(mitigator).model.variance_from(gradient))
