"""IBM's service in this process: the real backend, Sampler, Batch and job classes, and no sockets.

Only the REST client is replaced. It decodes each request as the server would, applies the
server's rules, and draws the shots of product states with a testing backend's errors. It can queue
jobs, drift between them, run a job in several chunks, and drop the connection.
"""

import copy
import json
import warnings
from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import qiskit_ibm_runtime as runtime
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.execution_span import ExecutionSpans, SliceSpan
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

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

SNAPSHOTS = Path(runtime.__file__).parent / "fake_provider" / "backends"
HERON, EAGLE, NIGHTHAWK = CHIPS = "fez", "sherbrooke", "miami"
EXECUTION_LIMIT, MOST_TAGS = 10_000_000, 8


def server_side_sampler(backend, **options):
    """The default up to runtime 0.51."""
    if not HAS_EXECUTOR:
        return runtime.SamplerV2(backend, options=options)
    from qiskit_ibm_runtime.server_side import SamplerV2

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return SamplerV2(backend, options=options)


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
    program: str = "executor"


class Server:
    """The REST client. Tests set its faults, and read ``submissions``.

    Attributes:
        is_queued: While it is set, jobs wait. They run when it is cleared, or through ``run``.
        failing, refused: The numbers of the attempts to submit that end so.
        faults: For a method's name, the exceptions that its next calls raise, or None for none.
        loops: Given a job's number of items, those of each chunk in the order in which they run.
        reports_loops: Whether the result's ``chunk_timing`` names them.
        carry_over: The chance that a qubit which the previous circuit left in 1 starts wrong.
        batch_seconds: The life that a Batch is said to have. With None, it is not said.
        rereads: What becomes of circuits that read a qubit twice: "run", "refused" or "failed".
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
        self.batch_seconds, self.rereads = 8 * 3600, "run"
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
        elif job.program == "sampler":
            job.status, job.answer = "Completed", self._server_side_answer(job)
        else:
            request = wire.ParamsModel.model_validate_json(job.request)
            program = quantum_program_from_2_0(request)[0]
            job.status, job.answer = "Completed", self._answer(program, request.quantum_program)

    def end_batches(self):
        """Whatever still waits in one fails, without having run."""
        for job in map(self.submissions.get, self.waiting()):
            if job.arguments["session_id"]:
                job.status, job.reason, job.time = "Failed", "Session has been closed.", None

    def drift(self, hours, factor):
        """Time passes, and every flip rate changes by this factor."""
        self.now += timedelta(hours=hours)
        self.device.flip_rates = self.device.flip_rates * factor

    def _answer_or_fail(self, method):
        if self.faults.get(method) and (fault := self.faults[method].pop(0)):
            raise fault

    def backend(self, **options):
        return self.service.backend(self.name, **options)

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

    def session_details(self, session_id):
        self._answer_or_fail("session_details")
        return {"id": session_id, "max_ttl": self.batch_seconds}

    def close_session(self, session_id):
        self.sessions[session_id] = "closed"

    def program_run(self, program_id, backend_name, params, **arguments):
        self._answer_or_fail("program_run")
        number, self.attempts = self.attempts, self.attempts + 1
        if self.sessions.get(arguments["session_id"]) == "closed":
            raise RequestsApiError("the session is closed", 400)
        if number in self.refused:
            raise RequestsApiError("the queue is full", 409)
        job = Submission(json.dumps(params, cls=runtime.RuntimeEncoder), arguments, self.now)
        job.program = program_id
        circuits, delay = self._read_request(job)
        rereads = any(map(_reads_twice, circuits)) and self.rereads
        if rereads == "refused":
            raise RequestsApiError("mid-circuit measurements are not allowed", 400)
        self.submissions[f"job-{number}"] = job
        is_failing = number in self.failing or rereads == "failed"
        job.reason = "Internal error" if is_failing else self._objection(circuits, delay, job)
        job.tags = tuple(arguments["job_tags"] or ())
        if not self.is_queued:
            self.run(f"job-{number}")
        return {"id": f"job-{number}", "backend": backend_name}

    def _read_request(self, job):
        """Its circuits and its delay between shots."""
        if job.program == "sampler":
            params = json.loads(job.request, cls=runtime.RuntimeDecoder)
            job.options, pubs = params["options"], _pubs_in(params)
            job.executions = sum(pub.size * pub.shots for pub in pubs)
            return [pub.circuit for pub in pubs], job.options.get("execution", {}).get("rep_delay")
        request = wire.ParamsModel.model_validate_json(job.request)
        program, job.options = quantum_program_from_2_0(request)
        job.executions = program.shots * sum(item.size() for item in program.items)
        return [item.circuit for item in program.items], job.options.execution.rep_delay

    def job_get(self, job_id, exclude_params=True):
        self._answer_or_fail("job_get")
        if job_id not in self.submissions:
            raise RequestsApiError("not found", 404)
        job = self.submissions[job_id]
        reason = job.reason if job.status == "Failed" else ""
        return {
            "id": job_id,
            "backend": self.name,
            "program": {"id": job.program},
            "created": (job.time or self.now).isoformat(),
            "state": {"status": job.status, "reason": reason},
            "session_id": job.arguments["session_id"],
            "tags": list(job.tags),
            "private": bool(job.arguments.get("private")),
            "calibration_id": job.arguments.get("calibration_id"),
        } | (
            {}
            if exclude_params or job.arguments.get("private")
            else {"params": json.loads(job.request, cls=runtime.RuntimeDecoder)}
        )

    def jobs_get(self, job_tags, **_):
        self._answer_or_fail("jobs_get")
        found = [key for key, job in self.submissions.items() if set(job_tags) <= set(job.tags)]
        return {"jobs": [self.job_get(key) for key in found], "count": len(found)}

    def job_metadata(self, job_id):
        self._answer_or_fail("job_metadata")
        time = self.submissions[job_id].time
        return {"timestamps": {"running": time and time.isoformat()}}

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
        job = self.submissions[job_id]
        answer, job.answer = job.answer, "" if job.arguments.get("private") else job.answer
        return answer

    def _objection(self, circuits, delay, job):
        low, high = np.multiply(self.configuration["rep_delay_range"], 1e-6)
        if delay is not None and not low - 1e-12 <= delay <= high + 1e-12:
            return "rep_delay is out of range"
        if job.executions > EXECUTION_LIMIT:
            return "too many executions"
        return next(filter(None, (is_isa_circuit(each, self.target) for each in circuits)), "")

    def _server_side_answer(self, job):
        """Without twirling. Its spans are in UTC, and do not say so."""
        results = []
        for pub in _pubs_in(json.loads(job.request, cls=runtime.RuntimeDecoder)):
            values = pub.parameter_values.as_array(pub.circuit.parameters)
            chances, readings = _product_state(pub.circuit, values.reshape(pub.size, -1))
            shots = [self._read(ones, 0 * ones, readings, pub.shots) for ones in chances]
            arrays = _by_register(pub.circuit, np.reshape(shots, (*pub.shape, pub.shots, -1)))
            data = {name: BitArray.from_bool_array(x, "little") for name, x in arrays.items()}
            metadata = {"circuit_metadata": pub.circuit.metadata}
            results.append(SamplerPubResult(DataBin(**data, shape=pub.shape), metadata))
        now = self.now.astimezone(timezone.utc).replace(tzinfo=None)
        slices = {place: ((1,), slice(0, 1)) for place in range(len(results))}
        spans = ExecutionSpans([SliceSpan(now, now, slices)])
        result = PrimitiveResult(results, {"execution": {"execution_spans": spans}, "version": 2})
        return json.dumps(result, cls=runtime.RuntimeEncoder)

    def _answer(self, program, request):
        runs = [self._expand(item) for item in program.items]
        loops, items = [list(loop) for loop in self.loops(len(runs))], []
        before = {item: loop[place - 1] for loop in loops for place, item in enumerate(loop)}
        for place, item in enumerate(program.items):
            extras, chances, readings = runs[place]
            _, earlier, its_readings = runs[before.get(place, place)]
            shots, left_in = [], _left_in(earlier[-1], its_readings)
            for ones in chances:
                shots.append(self._read(ones, left_in, readings, program.shots))
                left_in = _left_in(ones, readings)
            bits = np.reshape(shots, (*item.shape, program.shots, -1))
            arrays = extras | _by_register(item.circuit, bits)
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
        """The masks, each run's chance of a 1 on every qubit, and the readings."""
        extras = {}
        if hasattr(item, "samplex"):
            item.samplex.finalize()
            extras = dict(
                broadcast_sample(item.samplex, item.samplex_arguments, item.shape, self.rng)
            )
            values = extras.pop("parameter_values")
        else:
            values = item.circuit_arguments
        values = np.reshape(values, (item.size(), item.circuit.num_parameters))
        return extras, *_product_state(item.circuit, values)

    def _read(self, ones, left_in, readings, shots):
        size = self.device.num_qubits
        ones, left_in = (np.resize(np.pad(x, (0, 999)), size) for x in (ones, left_in))
        states = self.rng.random((shots, size)) < ones
        if self.carry_over:
            states ^= self.rng.random(states.shape) < self.carry_over * left_in
        qubits, turns, flips = readings.T
        clbits = np.zeros((shots, len(readings)), dtype=np.uint8)
        for turn in range(turns.max(initial=-1) + 1):
            own, now = turns == turn, states.copy()
            now[:, qubits[own]] ^= flips[own].astype(bool)
            clbits[:, own] = self.device.read_out(now, seed=self.rng)[:, qubits[own]]
        return clbits


def _product_state(circuit, values):
    """Each run's chance of a 1 on every qubit, until that is first read. Then for each clbit: its
    qubit, how often that was read before, and whether it has been flipped since the first time."""
    angles = dict(zip(circuit.parameters, values.T, strict=True))
    states = np.tile([1 + 0j, 0], (len(values), circuit.num_qubits, 1))
    readings, turns, first = np.full((circuit.num_clbits, 3), -1), Counter(), {}
    for step in circuit.data:
        if step.name in ("barrier", "delay"):
            continue
        (qubit,) = (circuit.find_bit(each).index for each in step.qubits)
        if step.name == "measure":
            if qubit not in first:
                first[qubit], states[:, qubit] = abs(states[:, qubit, 1]) ** 2, [1, 0]
            flip = round(abs(states[0, qubit, 1]))
            readings[circuit.find_bit(step.clbits[0]).index] = qubit, turns[qubit], flip
            turns[qubit] += 1
        elif step.name == "rz":
            states[:, qubit, 1] *= np.exp(1j * _angle(step.params[0], angles))
        else:
            states[:, qubit] = states[:, qubit] @ step.matrix.T
    chances = abs(states[..., 1]) ** 2
    for qubit, chance in first.items():
        chances[:, qubit] = chance
    return chances.round(9), readings


def _left_in(ones, readings):
    flips = np.zeros(len(ones))
    for qubit, _, flip in readings[np.argsort(readings[:, 1])]:
        flips[qubit] = max(flip, 0)
    return abs(ones - flips)


def _reads_twice(circuit):
    read = [step.qubits for step in circuit.data if step.name == "measure"]
    return len(set(read)) < len(read)


def _by_register(circuit, bits):
    return {
        register.name: bits[..., [circuit.find_bit(bit).index for bit in register]].astype(bool)
        for register in circuit.cregs
    }


def _pubs_in(params):
    return [SamplerPub.coerce(tuple(pub), 4096) for pub in params["pubs"]]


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

    def backend(self, name=None, calibration_id=None, **_):
        server = self._server
        return self._create_backend_obj(server.name, server._instance, False, calibration_id)

    def least_busy(self, **_):
        return self.backend()

    def usage(self):
        return {}
