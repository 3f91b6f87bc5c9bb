from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs import PairCorrelatedMitigator, PairCorrelatedReadoutExperiment
from qiskit_spam_pairs.testing import reference_backend

backend = reference_backend(10)  # simulated, with readout crosstalk
data = PairCorrelatedReadoutExperiment().run(backend)
mitigator = PairCorrelatedMitigator.from_experiment_data(data)
product = PairCorrelatedMitigator.from_local(mitigator.to_local(), shots=4096)

ghz = QuantumCircuit(10)
ghz.h(0)
ghz.cx(range(9), range(1, 10))
ghz.measure_all()
ghz = transpile(ghz, backend, initial_layout=range(10))
result = SamplerV2(backend).run([ghz], shots=50_000).result()[0]

raw = {key: count / 50_000 for key, count in result.data.meas.get_int_counts().items()}
corrected = product.mitigate(result, ghz), mitigator.mitigate(result, ghz)
for name, p in zip(["raw", "product model", "ours"], [raw, *corrected], strict=True):
    distance = sum(abs(p[key] - 0.5 * (key in (0, 1023))) for key in p) / 2
    print(f"{name}: error {distance:.3f}")  # total variation distance from the ideal state
