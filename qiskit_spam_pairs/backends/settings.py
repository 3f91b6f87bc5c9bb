"""The settings of a Sampler that bear on readout, read from its options in any of their forms."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np
from qiskit_aer.noise import NoiseModel, PauliError, QuantumError, ReadoutError

IQ_DATA = (
    "This is level-1 (IQ) data, and readout correction needs classified bits. Run the circuits "
    'with meas_level=2 (meas_type="classified").'
)
# IBM's rule where the twirling sizes are "auto".
_MOST_RANDOMIZATIONS = 32
_LEAST_SHOTS_PER_RANDOMIZATION = 64
_OPAQUE_GROUPS = "experimental", "run_options", "backend_options", "simulator"
# The first two are compared by their effect. The others leave the readout as it is.
_UNDERSTOOD = "rep_delay", "init_qubits", "shots", "memory"


@dataclass(frozen=True)
class Settings:
    """``None`` stands for a setting that is left to the backend or to "auto"."""

    twirls_measurements: bool = False
    twirls_gates: bool = False
    num_randomizations: int | None = None
    shots_per_randomization: int | None = None
    rep_delay: float | None = None
    meas_type: str | None = None
    max_execution_time: float | None = None
    init_qubits: bool = True
    decouples: bool = False
    is_private: bool = False

    @classmethod
    def from_options(cls, options: Any) -> Settings:
        """From an options object, or from the dict that a job or its result holds."""

        def read(kind: Any, *path: str) -> Any:
            value = look_up(options, *path)
            return value if isinstance(value, kind) else None

        # IBM's Sampler has a group "execution". Qiskit's passes "run_options" to its backend.
        group = "execution" if look_up(options, "execution") is not None else "run_options"
        is_iq = look_up(options, "run_options", "meas_level") in (0, 1)
        return cls(
            read(bool, "twirling", "enable_measure") is True,
            read(bool, "twirling", "enable_gates") is True,
            read(int, "twirling", "num_randomizations"),
            read(int, "twirling", "shots_per_randomization"),
            read(int | float, group, "rep_delay"),
            "kerneled" if is_iq else read(str, "execution", "meas_type"),
            read(int | float, "max_execution_time")
            or read(int | float, "environment", "max_execution_time"),
            read(bool, group, "init_qubits") is not False,
            read(bool, "dynamical_decoupling", "enable") is True,
            read(bool, "environment", "private") is True,
        )

    @property
    def twirls(self) -> bool:
        return self.twirls_measurements or self.twirls_gates

    def twirling_sizes(self, shots: int) -> tuple[int, int]:
        """The randomizations that a request for ``shots`` gets, and the shots of each."""
        if not self.twirls:
            return 1, shots
        count, size = self.num_randomizations, self.shots_per_randomization
        if size is None and count is None:
            size = max(_LEAST_SHOTS_PER_RANDOMIZATION, math.ceil(shots / _MOST_RANDOMIZATIONS))
        size = size or math.ceil(shots / (count or 1))
        return count or math.ceil(shots / size), size

    def executions(self, shots: int) -> int:
        """The shots that really run, since twirling rounds them up."""
        return math.prod(self.twirling_sizes(shots))


def look_up(owner: Any, *path: str) -> Any:
    """Follow keys or attributes, as JSON turns the one into the other. None if one is absent."""
    for name in path:
        is_plain = isinstance(owner, Mapping) and name in owner
        owner = owner[name] if is_plain else getattr(owner, name, None)
    return owner


def randomizations_of(pub_result: object) -> int | None:
    """How many equal randomizations of consecutive shots a twirled pub has."""
    metadata = getattr(pub_result, "metadata", None)
    count = metadata.get("num_randomizations") if isinstance(metadata, Mapping) else None
    return int(count) if count else None


def digest_of_other_options(sampler: Any, backend: Any) -> str:
    """It changes with any option whose effect is unknown, since that might be on the readout."""
    groups = [look_up(sampler, "options", name) for name in _OPAQUE_GROUPS]
    kept = [
        {
            name: value
            for name, value in _fields(group).items()
            if value is not None and name not in _UNDERSTOOD and "seed" not in str(name)
        }
        for group in [*groups, backend.options]
    ]
    return hashlib.sha256(_spelt(kept).encode()).hexdigest()


def _fields(group: Any) -> Mapping[Any, Any]:
    return dict(group.items()) if isinstance(group, Mapping) else getattr(group, "__dict__", {})


def _spelt(value: Any) -> str:
    """The same for a copy. A noise model's own ``repr`` leaves out its rates."""
    if isinstance(value, QuantumError | PauliError):
        return value.id
    if isinstance(value, Mapping | NoiseModel | ReadoutError) or is_dataclass(value):
        return repr(sorted((str(name), _spelt(each)) for name, each in _fields(value).items()))
    if isinstance(value, set | frozenset):
        return repr(sorted(map(_spelt, value)))
    if isinstance(value, list | tuple):
        return repr(list(map(_spelt, value)))
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    if " at 0x" in (text := repr(value)):  # an address, which a copy does not share
        plain = {k: v for k, v in _fields(value).items() if isinstance(v, str | int | float)}
        return type(value).__name__ + repr(plain)
    return text
