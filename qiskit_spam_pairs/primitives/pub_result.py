"""One pub's bits, with what it takes to correct them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, overload

from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, SamplerPubResult

from ..argument_types import Correction, Diagonal, OwnResultOptions
from ..errors import SpamPairsError
from ..inputs.result_forms import CORRECTED, marked
from ..mitigator import PairCorrelatedMitigator
from ..results import ExpectationValue, MitigatedProbDistribution, MitigatedQuasiDistribution

if TYPE_CHECKING:
    from typing_extensions import Unpack


class PairCorrelatedPubResult(SamplerPubResult):
    """A ``SamplerPubResult`` that keeps the raw shots, and whose methods correct those.

    The methods take the options of :meth:`PairCorrelatedMitigator.mitigate`, such as ``clbits``
    and ``post_select``. For a parameter sweep they return arrays of its shape.

    Attributes:
        circuit: The circuit that ran.
        mitigator: The calibration that applies to it, or None if that failed.
    """

    # The defaults stand for a Sampler without `corrected`, and for pickles of an earlier release.
    _raw: DataBin | None = None
    _refusal: str | None = None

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

    @property
    def data(self) -> DataBin:
        """The corrected shots if the Sampler has ``corrected=True``, and otherwise the raw ones.

        Raises:
            SpamPairsError: They should have been corrected, and could not be.
        """
        if self._refusal is not None:
            raise SpamPairsError(self._refusal)
        return super().data

    @property
    def raw(self) -> DataBin:
        """The shots as they were read."""
        return super().data if self._raw is None else self._raw

    def join_data(self, names: Iterable[str] | None = None) -> BitArray:
        """The registers of :attr:`data`, side by side."""
        joined = super().join_data(names)
        return joined if self._raw is None else marked(joined)

    def quasi_probabilities(
        self, **options: Unpack[OwnResultOptions]
    ) -> MitigatedQuasiDistribution:
        """The corrected distribution. Some values may be negative."""
        return require_calibration(self).mitigate(pub_result=self, **options)

    def probabilities(
        self, *, correction: Correction = "projection", **options: Unpack[OwnResultOptions]
    ) -> MitigatedProbDistribution:
        """The corrected distribution, made valid. Averages over it are biased."""
        return require_calibration(self).mitigate(pub_result=self, correction=correction, **options)

    @overload
    def expectation_value(  # type: ignore[overload-overlap]
        self, diagonal: Diagonal = None, **options: Unpack[OwnResultOptions]
    ) -> ExpectationValue: ...

    @overload
    def expectation_value(
        self, diagonal: Sequence[Diagonal], **options: Unpack[OwnResultOptions]
    ) -> list[ExpectationValue]: ...

    def expectation_value(
        self, diagonal: Diagonal | Sequence[Diagonal] = None, **options: Unpack[OwnResultOptions]
    ) -> ExpectationValue | list[ExpectationValue]:
        """The corrected mean of a diagonal observable of the clbits, and its standard error."""
        mitigator = require_calibration(self)
        return mitigator.expectation_values(pub_result=self, diagonal=diagonal, **options)


def with_corrected_data(
    result: PairCorrelatedPubResult, data: DataBin | None, refusal: str | None = None
) -> PairCorrelatedPubResult:
    """A copy that shows these shots. If there are none, ``refusal`` says why."""
    shown = DataBin(shape=result.raw.shape) if data is None else data
    metadata = result.metadata | {CORRECTED: True}
    copy = PairCorrelatedPubResult(
        shown, metadata, result.circuit, result.mitigator, result._failure
    )
    copy._raw, copy._refusal = result.raw, refusal
    return copy


def require_calibration(result: PairCorrelatedPubResult) -> PairCorrelatedMitigator:
    if result.mitigator is None:
        raise SpamPairsError(
            f"This result has no calibration ({result._failure}). Its raw bits are intact, in "
            "`raw`. Get a mitigator from a PairCorrelatedReadoutExperiment, and pass the result to "
            "`mitigate` or `correct_shots`."
        )
    return result.mitigator
