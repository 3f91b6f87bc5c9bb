"""The Sampler that does the work, from whatever the user gave."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2, Options
from qiskit.result import Result
from qiskit.result.models import ExperimentResultData
from qiskit.transpiler import Target
from qiskit_ibm_runtime import SamplerV2

from .. import upstream
from ..errors import SpamPairsError
from ..execution.devices import UnnamedBackend, is_from_ibm
from ..execution.plan import DEFAULT_SHOTS
from ..execution.route import Route
from ..execution.settings import look_up


def route_to(sampler_or_backend: Any) -> Route:
    if isinstance(sampler_or_backend, BackendV2):
        backend = sampler_or_backend
        if is_from_ibm(backend):
            return Route(backend, SamplerV2(backend), {}, None)
        sampler = BackendSamplerV2(
            backend=_WithMemory(backend), options={"default_shots": DEFAULT_SHOTS}
        )
        return Route(backend, sampler, {}, None)
    if not isinstance(sampler_or_backend, BaseSamplerV2):
        raise SpamPairsError(
            f"Expected a SamplerV2 or a BackendV2, not a {type(sampler_or_backend).__name__}."
        )
    backend = upstream.backend_of_sampler(sampler_or_backend)
    return Route(
        backend if isinstance(backend, BackendV2) else UnnamedBackend(),
        sampler_or_backend,
        {},
        None,
    )


class _WithMemory(BackendV2):
    """``BackendSamplerV2`` reads every shot as all zeros if a backend returns only counts."""

    def __init__(self, backend: BackendV2) -> None:
        super().__init__(name=backend.name)
        self._wrapped = backend
        seed = look_up(backend.options, "seed_simulator")
        # One seed for every job would give each the same noise.
        self._seeds = None if seed is None else np.random.default_rng(seed)

    @property
    def target(self) -> Target:
        return self._wrapped.target

    @property
    def max_circuits(self) -> int | None:
        return self._wrapped.max_circuits

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: Any, **options: Any) -> Any:
        options = {name: value for name, value in options.items() if value is not None}
        if self._seeds is not None:
            options["seed_simulator"] = int(self._seeds.integers(1 << 30))
        return _JobWithMemory(self._wrapped.run(run_input, **options), run_input)


class _JobWithMemory:
    def __init__(self, job: Any, circuits: Any) -> None:
        self._job, self._names = job, [circuit.name for circuit in circuits]

    def result(self) -> Result:
        result = copy.copy(self._job.result())
        if not result.success or len(result.results) != len(self._names):
            raise SpamPairsError(f"The backend's job failed, with the status {result.status!r}.")
        result.results = [_with_memory(each) for each in result.results]
        # A header that names its circuit outranks the order of the results.
        names = [look_up(each, "header", "name") for each in result.results]
        if (
            names != self._names
            and len(set(names)) == len(names)
            and set(names) == set(self._names)
        ):
            by_name = dict(zip(names, result.results, strict=True))
            result.results = [by_name[name] for name in self._names]
        return result


def _with_memory(each: Any) -> Any:
    data = each.data.to_dict()
    if data.get("memory") or not data.get("counts"):
        return each
    keys = [
        key if str(key).startswith("0x") else hex(int(str(key).replace(" ", ""), 2))
        for key in data["counts"]
    ]
    shots = np.random.default_rng(0).permutation(np.repeat(keys, list(data["counts"].values())))
    each = copy.copy(each)
    each.data = ExperimentResultData(counts=data["counts"], memory=shots.tolist())
    return each
