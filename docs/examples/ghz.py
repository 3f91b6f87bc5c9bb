from qiskit import QuantumCircuit, transpile

from qiskit_spam_pairs import PairCorrelatedSampler
from qiskit_spam_pairs.testing import reference_backend

backend = reference_backend(10)  # simulated; use your own backend or Sampler here
ghz = QuantumCircuit(10)
ghz.h(0)
ghz.cx(range(9), range(1, 10))
ghz = transpile(ghz.measure_all(inplace=False), backend, initial_layout=range(10))

result = PairCorrelatedSampler(backend).run([ghz], shots=20_000).result()[0]
print("raw:", result.data.meas.get_counts()["1" * 10] / 20_000)
print("corrected: {:.3f} +- {:.3f}".format(*result.expectation_value("1" * 10)))
