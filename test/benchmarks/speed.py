"""Speed against M3 on simulated counts. Run: python -m test.benchmarks.speed"""

import mthree.utils
import numpy as np
from qiskit.primitives import BitArray
from qiskit.quantum_info import SparsePauliOp
from qiskit.result import marginal_distribution

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.mitigator import calibration_of

from ..devices import calibrate, calibrated_reference, ghz_states, linked_chain, to_counts
from .common import m3_for, peak_megabytes, report, seconds

RNG = np.random.default_rng(0)


def sample(backend, state, shots):
    size = backend.num_qubits
    states = (
        ghz_states(size, shots, RNG)
        if state == "GHZ"
        else RNG.integers(0, 2, (shots, size), dtype=np.uint8)
    )
    return to_counts(backend.read_out(states, seed=RNG))


def cold(mitigator):
    """A copy that has cached nothing, so that its setup is timed too."""
    return PairCorrelatedMitigator(calibration_of(mitigator))


def against_m3(backend, mitigator, state, shots, goal, note=""):
    counts, peer, qubits = sample(backend, state, shots), m3_for(mitigator), list(mitigator.qubits)
    # M3 gets its faster solver, at its default distance and at the least one.
    solvers = ["iterative", "direct"] if len(counts) < 9000 else ["iterative"]
    default, nearest = (
        min(
            seconds(
                lambda s=solver, d=distance: peer.apply_correction(
                    counts, qubits, distance=d, method=s
                )
            )
            for solver in solvers
        )
        for distance in (None, 1)
    )
    first = seconds(lambda: cold(mitigator).quasi_probabilities(counts), 5)
    again = seconds(lambda: mitigator.quasi_probabilities(counts), 5)
    figure = f"{default / first:.1f} times faster ({first * 1e3:.0f} ms)"
    figure += f"; {default / again:.1f} on later calls; {nearest / first:.1f} against distance=1"
    name = f"{len(qubits)} qubits{note}, {state}, {shots} shots, {len(counts)} strings"
    report(name, figure, goal, min(default, nearest) > (goal or 0) * first)


def growth(state):
    backend, mitigator = calibrated_reference(100)
    for shots in (100_000, 1_000_000):
        counts = sample(backend, state, shots)
        time = seconds(lambda counts=counts: mitigator.quasi_probabilities(counts))
        memory = peak_megabytes(lambda counts=counts: mitigator.quasi_probabilities(counts))
        figure = f"{time:.2f} s, {time / len(counts) * 1e6:.1f} us per string, {memory:.0f} MB"
        report(
            f"100 qubits, {state}, {shots} shots, {len(counts)} strings",
            figure,
            "2 GB",
            memory < 2000,
        )


def ising():
    backend, mitigator = calibrated_reference(156)
    counts, peer = sample(backend, "GHZ", 100_000), m3_for(mitigator)
    terms = [[qubit] for qubit in range(156)] + [
        list(edge) for edge in mitigator.provenance.coupling
    ]
    operator = SparsePauliOp.from_sparse_list([("Z" * len(term), term, 1) for term in terms], 156)
    shots = BitArray.from_counts(counts, 156)

    def energy(marginal):
        return sum(peer.apply_correction(marginal(term), term).expval() for term in terms)

    def with_numpy():
        bits = np.asfortranarray(
            np.frombuffer("".join(counts).encode(), np.uint8).reshape(-1, 156)[:, ::-1] - 48
        )
        weights = np.fromiter(counts.values(), float)
        return energy(
            lambda term: {
                format(key, f"0{len(term)}b"): value
                for key, value in enumerate(
                    np.bincount(sum(bits[:, q] << b for b, q in enumerate(term)), weights)
                )
            }
        )

    ours = seconds(lambda: cold(mitigator).expectation_value(counts, operator))
    value = mitigator.expectation_value(counts, operator)
    report(
        f"Ising energy, {len(terms)} terms",
        f"{value[0]:.2f} +- {value[1]:.2f} in {ours:.2f} s; M3 {with_numpy():.2f}; ideal 176",
    )
    for name, marginal in [
        ("qiskit", lambda term: marginal_distribution(counts, term)),
        ("mthree", lambda term: mthree.utils.marginal_distribution(counts, term)),
        ("BitArray", lambda term: shots.slice_bits(term).get_counts()),
    ]:
        ratio = seconds(lambda marginal=marginal: energy(marginal)) / ours
        report(
            f"  against M3 on marginals from {name}", f"{ratio:.0f} times faster", 10, ratio > 10
        )
    report(
        "  against M3 on marginals written in NumPy",
        f"{seconds(with_numpy) / ours:.1f} times faster",
    )


def exact():
    chained = linked_chain(20, 0.02)
    for name, (backend, mitigator) in [
        ("reference", calibrated_reference(20)),
        ("all linked", (chained, calibrate(chained))),
    ]:
        counts = sample(backend, "GHZ", 20_000)
        time = seconds(lambda m=mitigator, c=counts: cold(m).quasi_probabilities(c, method="exact"))
        report(f"Exact method, 20 qubits, {name}", f"{time:.1f} s")


if __name__ == "__main__":
    for size, state, shots in [(20, "uniform", 20_000), (42, "GHZ", 100_000), (100, "GHZ", 10_000)]:
        against_m3(*calibrated_reference(size), state, shots, 10)
    for size, state, shots in [
        (10, "uniform", 10_000),
        (12, "uniform", 1200),
        (20, "GHZ", 100_000),
        (42, "GHZ", 5000),
        (100, "GHZ", 1600),
        (156, "GHZ", 1250),
        (156, "uniform", 1000),
    ]:
        against_m3(*calibrated_reference(size), state, shots, 1)
    chained = linked_chain(100, 0.01)
    for shots in (1300, 10_000):
        against_m3(chained, calibrate(chained), "GHZ", shots, None, " all linked")
    growth("GHZ")
    growth("uniform")
    ising()
    exact()
