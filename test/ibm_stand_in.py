"""IBM's service in this process: the real backend, Sampler, Batch and job classes, and no sockets.

Only the REST client is replaced. It decodes each request as the server would, applies the
server's rules, and draws the shots of product states with a testing backend's errors.
"""

import copy
import json
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import pytest
import qiskit_ibm_runtime as runtime
from qiskit.quantum_info import Statevector
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

HAS_EXECUTOR = runtime.SamplerV2.__module__.startswith("qiskit_ibm_runtime.executor")
needs_executor = pytest.mark.skipif(
    not HAS_EXECUTOR, reason="the stand-in speaks the Executor protocol, which this runtime lacks"
)
if HAS_EXECUTOR:
    from ibm_quantum_schemas.common import CompressedTensorModel
    from ibm_quantum_schemas.executor.version_2_0 import models as wire
    from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
    from qiskit_ibm_runtime.quantum_program.converters import quantum_program_from_2_0
    from qiskit_ibm_runtime.utils.utils import is_isa_circuit

SNAPSHOTS = Path(runtime.__file__).parent / "fake_provider" / "backends"
HERON, EAGLE, NIGHTHAWK = CHIPS = "fez", "sherbrooke", "miami"
EXECUTION_LIMIT = 10_000_000


@dataclass
class Submission:
    request: str
    arguments: dict
    time: datetime
    options: object = None
    executions: int = 0
    status: str = "Completed"
    reason: str = ""
    answer: str = ""


class Server:
    """The REST client. Tests set its faults, and read ``submissions``."""

    _instance = "stand-in"

    def __init__(self, chip, device=None, seed=0):
        self.configuration, self.properties = (
            json.loads((SNAPSHOTS / chip / f"{kind}_{chip}.json").read_text())
            for kind in ("conf", "props")
        )
        self.name = self.configuration["backend_name"] = f"ibm_{chip}"
        size = self.configuration["n_qubits"]
        self.device = device or CorrelatedReadoutBackend([(0.01, 0.03)] * size)
        self.rng = np.random.default_rng(seed)
        self.submissions, self.now = {}, datetime.now(timezone.utc)
        self.failing, self.refused, self.attempts = set(), set(), 0
        self.dropped_downloads, self.downloads, self.is_queued = 0, 0, False
        self.service = Service(self)
        self.target = self.backend().target

    def __deepcopy__(self, memo):
        return self

    def backend(self):
        return self.service.backend(self.name)

    def break_qubit(self, qubit):
        self.properties["qubits"][qubit].append(self._not_operational())

    def break_gate(self, name, qubit):
        (gate,) = (
            g for g in self.properties["gates"] if [g["gate"], *g["qubits"]] == [name, qubit]
        )
        gate["parameters"].append(self._not_operational())

    def _not_operational(self):
        date = self.properties["last_update_date"]
        return {"name": "operational", "value": 0, "unit": "", "date": date}

    def backend_configuration(self, *_, **__):
        return copy.deepcopy(self.configuration)

    def backend_properties(self, *_, **__):
        return copy.deepcopy(self.properties)

    def backend_status(self, name):
        state = {"operational": True, "pending_jobs": 0, "status_msg": "active"}
        return {"backend_name": name, "backend_version": "1"} | state

    def create_session(self, *_, **__):
        return {"id": "batch"}

    def close_session(self, *_, **__):
        pass

    def program_run(self, program_id, backend_name, params, **arguments):
        number, self.attempts = self.attempts, self.attempts + 1
        if number in self.refused:
            raise RequestsApiError("too many jobs", 429)
        job = Submission(json.dumps(params, cls=runtime.RuntimeEncoder), arguments, self.now)
        self.submissions[f"job-{number}"] = job
        request = wire.ParamsModel.model_validate_json(job.request)
        program, job.options = quantum_program_from_2_0(request)
        job.executions = program.shots * sum(item.size() for item in program.items)
        job.reason = "Internal error" if number in self.failing else self._objection(program, job)
        if job.reason:
            job.status, job.answer = "Failed", job.reason
        else:
            job.answer = self._answer(program, request.quantum_program)
        return {"id": f"job-{number}", "backend": backend_name}

    def job_get(self, job_id, exclude_params=True):
        job = self.submissions[job_id]
        waiting = self.is_queued and job.status == "Completed"
        return {
            "id": job_id,
            "backend": self.name,
            "program": {"id": "executor"},
            "created": job.time.isoformat(),
            "state": {"status": "Queued" if waiting else job.status, "reason": job.reason},
        } | (
            {}
            if exclude_params
            else {"params": json.loads(job.request, cls=runtime.RuntimeDecoder)}
        )

    def job_metadata(self, job_id):
        return {"timestamps": {"running": self.submissions[job_id].time.isoformat()}}

    def job_cancel(self, job_id):
        self.submissions[job_id].status = "Cancelled"

    def job_results(self, job_id):
        self.downloads += 1
        if self.dropped_downloads:
            self.dropped_downloads -= 1
            raise RequestsApiError("bad gateway", 502)
        return self.submissions[job_id].answer

    def _objection(self, program, job):
        low, high = np.multiply(self.configuration["rep_delay_range"], 1e-6)
        delay = job.options.execution.rep_delay
        if delay is not None and not low - 1e-12 <= delay <= high + 1e-12:
            return "rep_delay is out of range"
        if job.executions > EXECUTION_LIMIT:
            return "too many executions"
        return next(
            filter(None, (is_isa_circuit(i.circuit, self.target) for i in program.items)), ""
        )

    def _answer(self, program, request):
        runs = [self._expand(item) for item in program.items]
        left_in, items = runs[-1][1][-1], []
        for item, (extras, chances, qubit_of) in zip(program.items, runs, strict=True):
            readings = []
            for ones in chances:
                readings.append(self._read(ones, left_in, qubit_of, program.shots))
                left_in = ones
            bits = np.reshape(readings, (*item.shape, program.shots, -1)).astype(bool)
            arrays = extras | {
                register.name: bits[..., [item.circuit.find_bit(bit).index for bit in register]]
                for register in item.circuit.cregs
            }
            tensors = {
                name: CompressedTensorModel.from_numpy(np.ascontiguousarray(array))
                for name, array in arrays.items()
            }
            items.append(
                wire.QuantumProgramResultItemModel(
                    results=tensors, metadata=wire.ItemMetadataModel()
                )
            )
        span = wire.ChunkSpan(start=self.now, stop=self.now, parts=[])
        return wire.QuantumProgramResultModel(
            data=items,
            metadata=wire.MetadataModel(chunk_timing=[span]),
            passthrough_data=request.passthrough_data,
            semantic_role=request.semantic_role,
        ).model_dump_json()

    def _expand(self, item):
        """The masks, each run's chance of a 1 on every qubit, and the qubit of each clbit."""
        extras = {}
        if hasattr(item, "samplex"):
            item.samplex.finalize()
            extras = dict(
                broadcast_sample(item.samplex, item.samplex_arguments, item.shape, self.rng)
            )
            values = extras.pop("parameter_values")
        else:
            values = item.circuit_arguments
        circuit = item.circuit
        values = np.reshape(values, (item.size(), circuit.num_parameters))
        angles = dict(zip(circuit.parameters, values.T, strict=True))
        states = np.tile(Statevector.from_label("0").data, (item.size(), circuit.num_qubits, 1))
        qubit_of = np.full(circuit.num_clbits, -1)
        for step in circuit.data:
            if step.name in ("barrier", "delay"):
                continue
            (qubit,) = (circuit.find_bit(each).index for each in step.qubits)
            if step.name == "measure":
                qubit_of[circuit.find_bit(step.clbits[0]).index] = qubit
            elif step.name == "rz":
                states[:, qubit, 1] *= np.exp(1j * _angle(step.params[0], angles))
            else:
                states[:, qubit] = states[:, qubit] @ step.matrix.T
        return extras, (abs(states[..., 1]) ** 2).round(9), qubit_of

    def _read(self, ones, left_in, qubit_of, shots):
        ones, left_in = (
            np.resize(np.pad(x, (0, 999)), self.device.num_qubits) for x in (ones, left_in)
        )
        states = self.rng.random((shots, len(ones))) < ones
        clbits = np.zeros((shots, len(qubit_of)), dtype=np.uint8)
        written = qubit_of >= 0
        clbits[:, written] = self.device.read_out(states, seed=self.rng)[:, qubit_of[written]]
        return clbits


def _angle(expression, angles):
    if not getattr(expression, "parameters", None):
        return float(expression)
    if expression in angles:
        return angles[expression]
    names = list(expression.parameters)
    points = zip(*(angles[name] for name in names), strict=True)
    return np.array([float(expression.bind(dict(zip(names, p, strict=True)))) for p in points])


class Service(runtime.QiskitRuntimeService):
    """The real service, without the constructor that would log in."""

    def __init__(self, server):
        self._server = self._active_api_client = server
        self._api_clients = {server._instance: server}
        self._channel = "ibm_quantum_platform"
        self._backend_configs, self._backends_info_per_instance = {}, {}
        self._backend_instance_groups = []

    def backend(self, name=None, **_):
        return self._create_backend_obj(self._server.name, self._server._instance, False, None)

    def least_busy(self, **_):
        return self.backend()

    def usage(self):
        return {}
