"""One pub's raw bits, with what it takes to correct them."""

from __future__ import annotations

from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, SamplerPubResult

from ..errors import SpamPairsError
from ..mitigator import PairCorrelatedMitigator


class PairCorrelatedPubResult(SamplerPubResult):
    """A ``SamplerPubResult`` whose ``data`` is raw, and whose methods correct it.

    The methods take the options of :meth:`PairCorrelatedMitigator.mitigate`, such as ``clbits``
    and ``post_select``. For a parameter sweep they return arrays of its shape.

    Attributes:
        circuit: The circuit that ran.
        mitigator: The calibration that applies to it, or None if that failed.
    """

    def __init__(
        self,
        data: DataBin,
        metadata: dict[str, Any],
        circuit: QuantumCircuit,
        mitigator: PairCorrelatedMitigator | None,
        failure: str | None,
    ) -> None:
        super().__init__(data, metadata)
        self.circuit, self.mitigator, self._failure = circuit, mitigator, failure

    def quasi_probabilities(self, **options: Any) -> Any:
        """The corrected distribution. Some values may be negative."""
        return require_calibration(self).mitigate(self, **options)

    def probabilities(self, *, correction: str = "projection", **options: Any) -> Any:
        """The corrected distribution, made valid. Averages over it are biased."""
        return require_calibration(self).mitigate(self, correction=correction, **options)

    def expectation_value(self, diagonal: Any = None, **options: Any) -> Any:
        """The corrected mean of a diagonal observable of the clbits, and its standard error."""
        return require_calibration(self).expectation_values(self, None, diagonal, **options)


def require_calibration(result: PairCorrelatedPubResult) -> PairCorrelatedMitigator:
    if result.mitigator is None:
        raise SpamPairsError(
            f"This result has no calibration ({result._failure}). Its raw bits are intact. Get a "
            "mitigator from a PairCorrelatedReadoutExperiment, and pass the result to `mitigate`."
        )
    return result.mitigator
