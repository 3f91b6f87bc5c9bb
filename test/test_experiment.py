import numpy as np
import pytest
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import BatchExperiment, ExperimentData, ParallelExperiment
from qiskit_experiments.library.tomography import StateTomography
from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_spam_pairs import (
    PairCorrelatedMitigator,
    PairCorrelatedReadoutAnalysis,
    SpamPairsError,
    SpamPairsWarning,
)

from .support.devices import (
    ThirdPartyBackend,
    experiment,
    found,
    ghz_circuit,
    planted,
    run,
    small_device,
)
from .support.ibm_stand_in import needs_executor

from_data = PairCorrelatedMitigator.from_experiment_data


def test_third_party_backend_is_really_run():
    backend = ThirdPartyBackend()
    assert found(from_data(experiment().run(backend))) == planted(backend.device)
    assert backend.batches == [32]


class ReversingBackend(GenericBackendV2):
    """Has its own readout errors, and returns its results in reverse."""

    def run(self, circuits, **options):
        job = small_device().run(circuits, **options)
        job.result().results.reverse()
        return job


def test_subclass_of_a_generic_backend_with_results_out_of_order():
    assert found(from_data(experiment().run(ReversingBackend(5)))) == planted(small_device())


@pytest.mark.parametrize("max_circuits", [None, 1])
def test_aer_keeps_asymmetry_and_seed(max_circuits):
    noise = NoiseModel()
    noise.add_readout_error(ReadoutError([[0.98, 0.02], [0.2, 0.8]]), [3])
    calibration = experiment([3, 1, 0])
    calibration.set_experiment_options(max_circuits=max_circuits)
    first, second = (
        calibration.run(AerSimulator(noise_model=noise, seed_simulator=5)) for _ in range(2)
    )
    assert from_data(first).assignment_matrix([3]) == pytest.approx(
        np.array([[0.98, 0.2], [0.02, 0.8]]), abs=0.01
    )
    assert (from_data(first).assignment_matrix() == from_data(second).assignment_matrix()).all()
    misread = [min(each["counts"].values()) for each in first.data()]
    assert len(set(misread)) > 4


def test_fake_backend_goes_through_the_runtime_sampler_with_independent_noise():
    data = experiment([2, 0]).run(FakeManilaV2(), seed_simulator=3, shots=2000)
    mitigator = from_data(data)
    assert type(data.jobs()[0]).__module__.startswith("qiskit_ibm_runtime")
    assert mitigator.assignment_matrix([2])[0, 1] > 0.05
    assert mitigator.provenance.coordinates == ((3, 2), (1, 2))
    low = [
        [shot[-1] for shot in each["memory"]]
        for each in data.data()
        if each["metadata"]["state_label"][-1] == "0"
    ]
    assert np.mean([a == b == "1" for a, b in zip(*low, strict=True)]) < 0.03


@pytest.mark.parametrize(
    "make", [SamplerV2, AerSampler.from_backend, lambda b: BackendSamplerV2(backend=b)]
)
def test_samplers(make):
    mitigator = from_data(experiment([0, 3]).run(sampler=make(small_device()), shots=5000))
    assert mitigator.neighborhoods == {0: (3,), 3: (0,)}
    assert (mitigator.provenance.shots, mitigator.provenance.twirled) == (20_000, False)


def test_run_options_that_a_sampler_would_ignore_warn():
    with pytest.warns(SpamPairsWarning, match="rep_delay"):
        experiment([0]).run(sampler=BackendSamplerV2(backend=small_device()), rep_delay=1e-4)


def test_sampler_without_a_backend():
    with pytest.raises(SpamPairsError, match="no backend"):
        experiment([0]).run()
    mitigator = from_data(experiment([7]).run(sampler=StatevectorSampler(default_shots=50)))
    assert (mitigator.assignment_matrix() == np.eye(2)).all()
    assert mitigator.provenance.shots == 100


def test_jobs_stay_within_the_limit_on_executions():
    backend = ThirdPartyBackend()
    experiment().run(backend, analysis=None, shots=1_000_000)
    assert backend.batches == [10, 10, 10, 2]
    with pytest.raises(SpamPairsError, match="exceed the limit"):
        experiment().run(backend, shots=10_000_001)
    assert len(backend.batches) == 4


def test_faulty_qubits_are_left_out(monkeypatch):
    backend = FakeManilaV2()
    monkeypatch.setattr(type(backend.properties()), "faulty_qubits", lambda _: [1, 3])
    assert experiment(backend=backend).physical_qubits == (0, 2, 4)
    assert experiment([1], backend).physical_qubits == (1,)


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda: experiment([1, 1]), "duplicate"),
        (lambda: experiment([7], small_device()), "no qubit 7"),
        (lambda: experiment(range(10**9)), "2000"),
        (lambda: experiment().circuits(), "no qubits"),
        (lambda: experiment([0], "ibm_fez"), "BackendV2"),
        (lambda: experiment().run(small_device(), meas_level=1), "level-1"),
        (lambda: from_data(experiment([0])), "exp.run"),
        (lambda: from_data(ExperimentData(experiment([0]))), "no counts"),
    ],
)
def test_bad_input(call, phrase):
    with pytest.raises(SpamPairsError, match=phrase):
        call()


def test_results_table():
    data = experiment().run(small_device()).block_for_results()
    table = data.analysis_results(dataframe=True).set_index("name")
    mitigator = table.loc["Pair Correlated Readout Mitigator", "value"]
    assert mitigator is from_data(data)
    assert set(table["quality"]) == {"good"}
    assert table.loc["product_error", "value"] > 3 * table.loc["cross_validated_error", "value"]
    assert table.loc["dead_qubits", "value"] == []
    assert len(data.artifacts("crosstalk_effects").data["effect"]) == 5
    assert data.figure_names == []


def test_analysis_needs_only_counts_and_metadata_in_any_order():
    calibration = experiment([4, 1, 2])
    data = calibration.run(small_device())
    expected = from_data(data)
    bare = ExperimentData()
    bare.add_data(
        [{key: each[key] for key in ("counts", "metadata")} for each in data.data()[::-1]]
    )
    again = from_data(PairCorrelatedReadoutAnalysis().run(bare, plot=False))
    assert again.qubits == (4, 1, 2)
    assert (again.assignment_matrix() == expected.assignment_matrix()).all()
    filtered = from_data(calibration.analysis.run(data, estimator="filtered", neighborhoods=1))
    assert filtered.neighborhoods == {4: (), 1: (2,), 2: (1,)}


def test_submit_now_and_analyse_later():
    jobs = experiment([0, 3]).run(small_device(), analysis=None).jobs()
    later = experiment([0, 3])
    data = ExperimentData(later)
    data.add_jobs(jobs)
    assert from_data(later.analysis.run(data)).neighborhoods == {0: (3,), 3: (0,)}

    other = ExperimentData(experiment([3, 0]))
    other.add_jobs(jobs)
    with pytest.raises(SpamPairsError, match=r"ran on the qubits \[0, 3\]"):
        from_data(other)


@pytest.mark.parametrize(
    ("fault", "cause"), [("fail", "the fridge warmed up"), ("refuse", "the queue is full")]
)
def test_failed_job_keeps_the_other_data(fault, cause):
    calibration = experiment()
    calibration.set_experiment_options(max_circuits=4)
    data = calibration.run(ThirdPartyBackend(**{fault: [2]}))
    with pytest.raises(SpamPairsError, match=cause):
        from_data(data)
    lost = sorted(
        circuit.metadata["state_label"]
        for circuit in calibration.run(small_device(), analysis=None).experiment.circuits()[4:8]
    )
    with pytest.warns(SpamPairsWarning, match=lost[0]):
        mitigator = from_data(calibration.analysis.run(data))
    assert list(mitigator.verdict.missing_states) == lost
    assert found(mitigator) == planted(small_device())
    with pytest.raises(SpamPairsError, match=f"analysis failed: .*missing 4 .*{lost[0]}"):
        from_data(calibration.analysis.run(data, estimator="filtered", neighborhoods="all"))


@pytest.mark.parametrize("flatten", [True, False])
@pytest.mark.parametrize("composite", [ParallelExperiment, BatchExperiment])
def test_composites(composite, flatten):
    children = [experiment([3, 0]), experiment([1, 2, 4], neighborhoods="all", design="filtered")]
    parent = composite(children, flatten_results=flatten)
    parent.set_experiment_options(max_circuits=16)
    data = parent.run(small_device())
    assert from_data(data, [0]).neighborhoods == {3: (0,), 0: (3,)}
    assert from_data(data, [4, 1]).assignment_matrix([1, 4])[3, 0] == pytest.approx(0.03, abs=0.01)
    with pytest.raises(SpamPairsError, match="exactly one"):
        from_data(data)


@pytest.mark.parametrize("flatten", [True, False])
def test_failure_inside_a_composite_is_raised(flatten):
    broken = experiment([1])
    broken.analysis.set_options(estimator="dense")
    data = ParallelExperiment([experiment([0]), broken], flatten_results=flatten).run(
        small_device()
    )
    assert from_data(data, [0]).qubits == (0,)
    for qubits in (None, [1]):
        with pytest.raises(SpamPairsError, match="`estimator` must be"):
            from_data(data, qubits)


@needs_executor
@pytest.mark.parametrize("backend", [ThirdPartyBackend(memory=True), ReversingBackend(5)])
def test_composite_does_not_swap_a_third_party_backend_for_a_simulation(backend):
    """Runtimes without the Executor run the backend itself."""
    with pytest.raises(SpamPairsError, match="on a simulation of it"):
        from_data(ParallelExperiment([experiment([0, 3])]).run(backend, shots=10))


def test_composite_on_a_third_party_backend():
    backend = ThirdPartyBackend(memory=True)
    parent = ParallelExperiment([experiment([0, 3])])
    data = parent.run(sampler=BackendSamplerV2(backend=backend, options={"default_shots": 4096}))
    assert from_data(data).neighborhoods == {0: (3,), 3: (0,)}


def test_local_mitigator_serves_tomography():
    backend = small_device()
    tomography = StateTomography(
        ghz_circuit(2).remove_final_measurements(inplace=False), physical_qubits=[1, 2]
    )
    tomography.analysis.set_options(
        measurement_basis=PauliMeasurementBasis(mitigator=run(backend, [2, 1]).to_local())
    )
    data = tomography.run(backend, backend_run=True, shots=5000)
    state = data.analysis_results("state", dataframe=True).iloc[0]["value"].data
    assert state[np.ix_([0, 3], [0, 3])].sum().real / 2 > 0.97
