from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit_experiments.library import StateTomography

from qiskit_spam_pairs import PairCorrelatedSampler
from qiskit_spam_pairs.testing import reference_backend

bell = QuantumCircuit(2)
bell.h(0)
bell.cx(0, 1)


def fidelity(sampler):
    experiment = StateTomography(bell)
    data = experiment.run(sampler=sampler, shots=10_000).block_for_results()
    return data.analysis_results("state_fidelity", dataframe=True).iloc[0].value


plain = BackendSamplerV2(backend=reference_backend(2))  # simulated; use your own Sampler here
sampler = PairCorrelatedSampler(plain, corrected=True)  # the one changed line
print(f"raw: {fidelity(plain):.2f}")
print(f"corrected: {fidelity(sampler):.2f}")
