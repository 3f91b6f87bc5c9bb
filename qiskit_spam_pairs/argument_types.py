"""What the correcting methods take, for editors and type checkers.

Qiskit's classes are described by their members. Qiskit does not declare itself typed, so a checker
may take its classes for ``Any``, and an overload that named them would then match everything.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import SamplerPubLike


class CountsLike(Protocol):
    """A dict of counts or probabilities, ``Counts``, a pandas ``Series``, or a pub's ``data``."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...


class BitArrayLike(Protocol):
    @property
    def num_shots(self) -> int: ...


class PubResultLike(Protocol):
    @property
    def data(self) -> object: ...
    @property
    def metadata(self) -> object: ...


class ResultLike(Protocol):
    """A primitive's or an Executor's whole result."""

    @property
    def metadata(self) -> object: ...
    def __len__(self) -> int: ...


class BackendResultLike(Protocol):
    def get_memory(self) -> object: ...


class JobLike(Protocol):
    def result(self) -> object: ...


class OperatorLike(Protocol):
    """A ``SparsePauliOp``, a ``SparseObservable`` or a ``Pauli``."""

    def apply_layout(self, layout: Any, /) -> object: ...


Counts: TypeAlias = CountsLike | BitArrayLike | list[str] | tuple[str, ...] | NDArray[np.str_]
OnePub: TypeAlias = Counts | PubResultLike
ManyPubs: TypeAlias = JobLike | ResultLike | BackendResultLike | Sequence[OnePub]
Circuits: TypeAlias = QuantumCircuit | Sequence[SamplerPubLike] | Mapping[str, Any]
Diagonal: TypeAlias = (
    str | OperatorLike | CountsLike | NDArray[Any] | Sequence[float] | Callable[[str], float] | None
)
Qubits: TypeAlias = Iterable[int] | Mapping[int, int]
Clbits: TypeAlias = Iterable[int] | str | ClassicalRegister
PostSelection: TypeAlias = Mapping[int, int] | Callable[[str], bool]
Seed: TypeAlias = int | np.integer | np.random.Generator | None
Method: TypeAlias = Literal["auto", "exact", "local"]
AbsentNeighbors: TypeAlias = Literal["idle", "unknown"] | None
Correction: TypeAlias = Literal["projection", "least_squares", "bayesian"]


class MethodOptions(TypedDict, total=False):
    method: Method
    absent_neighbors: AbsentNeighbors


class ValidOptions(MethodOptions, total=False):
    correction: Correction
    iterations: int | None


class ReadingOptions(TypedDict, total=False):
    qubits: Qubits | Sequence[Qubits] | None
    clbits: Clbits | None
    shots: int | None
    absent_neighbors: AbsentNeighbors
    progress: bool


class PubOptions(ReadingOptions, total=False):
    method: Method


class OwnResultOptions(PubOptions, total=False):
    post_select: PostSelection | None


class ShotOptions(ReadingOptions, total=False):
    seed: Seed
