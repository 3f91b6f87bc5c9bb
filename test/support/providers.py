"""Stand-ins with the habits of each provider, all on the same simulated device."""

from collections import Counter
from datetime import date
from types import SimpleNamespace

from qiskit.providers import BackendV2, Options
from qiskit.result import Result
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from .devices import Job
from .ibm_stand_in import Server

RATES, WIDTH = (0.02, 0.06), 5


class Vendor(BackendV2):
    """It spells shots as bit strings, returns no header, and enforces its limits."""

    max_circuits = None
    most_shots = most_circuits = most_executions = float("inf")
    target = property(lambda self: self.device.target)

    def __init__(self):
        super().__init__(name=type(self).__name__.lower())
        self.device, self.batches = CorrelatedReadoutBackend([RATES] * WIDTH, seed=3), []
        self.failing = set()

    @classmethod
    def _default_options(cls):
        return Options(shots=100)

    def run(self, circuits, shots, **_):
        if shots > self.most_shots or len(circuits) > self.most_circuits:
            raise ValueError("over the limit")
        if shots * len(circuits) > self.most_executions:
            raise ValueError("over the limit")
        self.batches.append(len(circuits))
        result = self.device.run(circuits, shots=shots, memory=True).result().to_dict()
        for each, circuit in zip(result["results"], circuits, strict=True):
            shots = [self.spelt(int(shot, 16), circuit) for shot in each["data"]["memory"]]
            each["data"] = {"memory": shots, "counts": dict(Counter(shots))}
            del each["header"]
        result["date"] = self.date()
        return Job(self, None if len(self.batches) in self.failing else Result.from_dict(result))

    def spelt(self, shot, circuit):
        return f"{shot:0{circuit.num_clbits}b}"

    def date(self):
        return None


class IQM(Vendor):
    max_circuits = most_circuits = 20

    def date(self):
        return date.today().isoformat()


class IonQ(Vendor):
    """A qubit is read once, at the end, and that reading goes into each of its clbits."""

    def spelt(self, shot, circuit):
        places = [
            (step.qubits[0], circuit.find_bit(step.clbits[0]).index)
            for step in circuit.data
            if step.name == "measure"
        ]
        last = dict(places)
        copied = sum((shot >> last[qubit] & 1) << clbit for qubit, clbit in places)
        return super().spelt(copied, circuit)


class AQT(Vendor):
    most_shots = 2000

    def __init__(self):
        super().__init__()
        self.options.set_validator("shots", (1, self.most_shots))


class Braket(Vendor):
    """Only its device states the limits of a program set."""

    most_circuits, most_executions = 10, 12_000

    def __init__(self):
        super().__init__()
        limits = SimpleNamespace(maximumExecutables=10, maximumTotalShots=12_000)
        properties = SimpleNamespace(action={"braket.ir.openqasm.program_set": limits})
        self._device = SimpleNamespace(type="QPU", properties=properties)

    def run(self, circuits, shots, verbatim=False, **_):
        return super().run(circuits, shots)


def ibm(make_sampler, **options):
    server = Server("bogota", CorrelatedReadoutBackend([RATES] * WIDTH))
    return make_sampler(server.backend(), **options)


def client_side_sampler(backend, **options):
    return SamplerV2(backend, options=options)
