"""IBM's service in this process: the real backend, Sampler, Batch and job classes, and no sockets.

Only the REST client is replaced. It decodes each request as the server would, applies the
server's rules, and draws the shots of product states with a testing backend's errors. It can queue
jobs, drift between them, run a job in several chunks, and drop the connection.
"""

import copy
import json
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from pathlib import Path
from types import SimpleNamespace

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
EXECUTION_LIMIT, MOST_TAGS = 10_000_000, 5


@dataclass
class Submission:
    request: str
    arguments: dict
    time: datetime
    options: object = None
    executions: int = 0
    status: str = "Queued"
    reason: str = ""
    answer: str = ""
    tags: tuple = ()


class Server:
    """The REST client. Tests set its faults, and read ``submissions``.

    Attributes:
        is_queued: While it is set, jobs wait. They run when it is cleared, or through ``run``.
        failing, refused: The numbers of the attempts to submit that end so.
        faults: For a method's name, the exceptions that its next calls raise, or None for none.
        loops: Given a job's number of items, those of each chunk in the order in which they run.
        reports_loops: Whether the result's ``chunk_timing`` names them.
        carry_over: The chance that a qubit which the previous circuit left in 1 starts wrong.
    """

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
        self.dropped_downloads, self.downloads, self._is_queued = 0, 0, False
        self.faults, self.sessions, self.carry_over = {}, {}, 0.0
        self.loops, self.reports_loops = lambda count: [range(count)], True
        self.service = Service(self)
        self.target = self.backend().target

    def __deepcopy__(self, memo):
        return self

    @property
    def is_queued(self):
        return self._is_queued

    @is_queued.setter
    def is_queued(self, value):
        self._is_queued = value
        for job_id in () if value else self.waiting():
            self.run(job_id)

    def waiting(self):
        return [job_id for job_id, job in self.submissions.items() if job.status == "Queued"]

    def run(self, job_id):
        """With the device as it is now."""
        job = self.submissions[job_id]
        job.time = self.now
        if job.reason:
            job.status, job.answer = "Failed", job.reason
        else:
            request = wire.ParamsModel.model_validate_json(job.request)
            program = quantum_program_from_2_0(request)[0]
            job.status, job.answer = "Completed", self._answer(program, request.quantum_program)

    def drift(self, hours, factor):
        """Time passes, and every flip rate changes by this factor."""
        self.now += timedelta(hours=hours)
        self.device.flip_rates = self.device.flip_rates * factor

    def _answer_or_fail(self, method):
        if self.faults.get(method) and (fault := self.faults[method].pop(0)):
            raise fault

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
        self._answer_or_fail("create_session")
        session_id = f"batch-{len(self.sessions)}"
        self.sessions[session_id] = "open"
        return {"id": session_id}

    def close_session(self, session_id):
        self.sessions[session_id] = "closed"

    def program_run(self, program_id, backend_name, params, **arguments):
        self._answer_or_fail("program_run")
        number, self.attempts = self.attempts, self.attempts + 1
        if self.sessions.get(arguments["session_id"]) == "closed":
            raise RequestsApiError("the session is closed", 400)
        if number in self.refused:
            raise RequestsApiError("too many jobs", 429)
        job = Submission(json.dumps(params, cls=runtime.RuntimeEncoder), arguments, self.now)
        self.submissions[f"job-{number}"] = job
        request = wire.ParamsModel.model_validate_json(job.request)
        program, job.options = quantum_program_from_2_0(request)
        job.executions = program.shots * sum(item.size() for item in program.items)
        job.reason = "Internal error" if number in self.failing else self._objection(program, job)
        job.tags = tuple(arguments["job_tags"] or ())
        if not self.is_queued:
            self.run(f"job-{number}")
        return {"id": f"job-{number}", "backend": backend_name}

    def job_get(self, job_id, exclude_params=True):
        self._answer_or_fail("job_get")
        if job_id not in self.submissions:
            raise RequestsApiError("not found", 404)
        job = self.submissions[job_id]
        reason = job.reason if job.status == "Failed" else ""
        return {
            "id": job_id,
            "backend": self.name,
            "program": {"id": "executor"},
            "created": job.time.isoformat(),
            "state": {"status": job.status, "reason": reason},
            "session_id": job.arguments["session_id"],
            "tags": list(job.tags),
        } | (
            {}
            if exclude_params
            else {"params": json.loads(job.request, cls=runtime.RuntimeDecoder)}
        )

    def jobs_get(self, job_tags, **_):
        self._answer_or_fail("jobs_get")
        found = [key for key, job in self.submissions.items() if set(job_tags) <= set(job.tags)]
        return {"jobs": [self.job_get(key) for key in found], "count": len(found)}

    def job_metadata(self, job_id):
        self._answer_or_fail("job_metadata")
        return {"timestamps": {"running": self.submissions[job_id].time.isoformat()}}

    def job_cancel(self, job_id):
        self._answer_or_fail("job_cancel")
        if self.submissions[job_id].status != "Queued":
            raise RequestsApiError("the job has ended", 409)
        self.submissions[job_id].status = "Cancelled"

    def update_tags(self, job_id, tags):
        self._answer_or_fail("update_tags")
        if len(tags) > MOST_TAGS:
            raise RequestsApiError("too many tags", 400)
        self.submissions[job_id].tags = tuple(tags)
        return SimpleNamespace(status_code=204)

    def job_results(self, job_id):
        self._answer_or_fail("job_results")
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
        loops, items = [list(loop) for loop in self.loops(len(runs))], []
        before = {item: loop[place - 1] for loop in loops for place, item in enumerate(loop)}
        for place, item in enumerate(program.items):
            extras, chances, qubit_of = runs[place]
            readings, left_in = [], runs[before.get(place, place)][1][-1]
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
        spans = [
            wire.ChunkSpan(
                start=self.now,
                stop=self.now,
                parts=[_part(program, place) for place in loop if self.reports_loops],
            )
            for loop in loops
        ]
        return wire.QuantumProgramResultModel(
            data=items,
            metadata=wire.MetadataModel(chunk_timing=spans),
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
        if self.carry_over:
            states ^= self.rng.random(states.shape) < self.carry_over * left_in
        clbits = np.zeros((shots, len(qubit_of)), dtype=np.uint8)
        written = qubit_of >= 0
        clbits[:, written] = self.device.read_out(states, seed=self.rng)[:, qubit_of[written]]
        return clbits


def _part(program, place):
    size, axes = program.items[place].size(), list(range(len(program.items[place].shape)))
    return wire.ChunkPart(idx_item=place, size=size, permutation=axes, element_range=(0, size, 1))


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
