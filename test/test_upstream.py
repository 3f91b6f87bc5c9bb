"""The private names of other packages that we rely on. A failure here names the one that went."""

import ast
import copy
from pathlib import Path

import pytest
from qiskit import transpile
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.result import QuasiDistribution
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime import Batch, SamplerV2

import qiskit_spam_pairs
from qiskit_spam_pairs import upstream

from .support.devices import experiment, small_device
from .support.ibm_stand_in import Server, server_side_sampler

PACKAGE = Path(qiskit_spam_pairs.__file__).parent


def samplers_name_their_backend():
    backend = small_device()
    samplers = (
        SamplerV2(backend),
        BackendSamplerV2(backend=backend),
        AerSampler.from_backend(backend),
    )
    return all(upstream.backend_of_sampler(each).name == backend.name for each in samplers)


def stored_arguments_can_be_replaced():
    calibration = experiment([0])
    upstream.replace_stored_arguments(calibration, design="complete")
    return calibration.config().kwargs["design"] == "complete"


def a_result_can_be_added():
    data, backend = ExperimentData(), small_device()
    result = BackendSamplerV2(backend=backend).run(experiment([0]).circuits()).result()
    upstream.add_job_result(data, result, "id")
    return len(data.data("id")) == 2


def distributions_know_their_width():
    distribution = QuasiDistribution({"001": 1})
    was = upstream.width_of_distribution(distribution)
    upstream.set_width_of_distribution(distribution, 5)
    return was == 3 and list(distribution.binary_probabilities()) == ["00001"]


def a_simulator_can_be_changed():
    original = AerSimulator()
    twin = copy.copy(original)
    upstream.unshare_options(twin)
    twin.set_options(shots=7)
    upstream.set_configuration(twin, coords=[[1, 2]])
    return original.options.shots != 7 and twin.configuration().coords == [[1, 2]]


def a_sampler_can_move_to_a_batch():
    sampler, batch = SamplerV2(small_device()), Batch(small_device())
    with batch:
        is_seen = upstream.session_of(sampler) is batch and not upstream.is_closed(batch)
    moved = upstream.in_session(sampler, batch)
    return is_seen and upstream.is_closed(batch) and (moved.mode, sampler.mode) == (batch, None)


def seeds_can_be_replaced():
    samplers = StatevectorSampler(seed=1), AerSampler(seed=1)
    return all((upstream.with_seed(each, 2).seed, each.seed) == (2, 1) for each in samplers)


def a_finished_job_is_not_about_to_run():
    job = StatevectorSampler().run(experiment([0]).circuits())
    return bool(job.result()) and not upstream.is_about_to_run(job)


def a_job_names_its_service_and_its_tuning():
    server = Server("bogota")
    backend = server.backend(calibration_id="retuned")
    circuit = transpile(experiment([0]).circuits()[0], backend)
    job = server.service.job(server_side_sampler(backend).run([circuit]).job_id())
    return (upstream.service_of(job), upstream.calibration_id_of(job)) == (
        server.service,
        "retuned",
    )


def a_layout_can_be_dropped():
    circuit = transpile(experiment([0]).circuits()[0], small_device(), initial_layout=[1])
    had_one = circuit.layout is not None
    upstream.drop_layout(circuit)
    return had_one and circuit.layout is None


CHECKS = {
    "QuantumCircuit._layout": a_layout_can_be_dropped,
    "RuntimeJobV2._service and _api_client": a_job_names_its_service_and_its_tuning,
    "Sampler._mode, Session._active and get_cm_session": a_sampler_can_move_to_a_batch,
    "Sampler._seed": seeds_can_be_replaced,
    "PrimitiveJob._future": a_finished_job_is_not_about_to_run,
    "Sampler._backend": samplers_name_their_backend,
    "BaseExperiment._backend_run": lambda: upstream.prefers_backend_run(experiment([0])) is False,
    "StoreInitArgs.__init_kwargs__": stored_arguments_can_be_replaced,
    "ExperimentData._add_result_data and _job_futures": a_result_can_be_added,
    "ExperimentData._analysis_results": lambda: callable(ExperimentData()._analysis_results.clear),
    "QuasiDistribution._num_bits": distributions_know_their_width,
    "PrimitiveJob._args": lambda: (
        len(upstream.pubs_of_job(StatevectorSampler().run(experiment([0]).circuits()))) == 2
    ),
    "AerSimulator._options and _configuration": a_simulator_can_be_changed,
}


@pytest.mark.parametrize("name", CHECKS)
def test_private_name_still_works(name):
    try:
        works = CHECKS[name]()
    except AttributeError:
        works = False
    assert works, f"{name} has changed upstream. Adapt qiskit_spam_pairs/upstream.py."


def test_no_other_module_uses_a_private_name_or_the_call_stack():
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
    del trees[PACKAGE / "upstream.py"]
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    ours = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    ours |= {node.id for node in nodes if isinstance(node, ast.Name)}
    ours |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    used = {node.attr for node in attributes}
    private = {name for name in used if name.startswith("_") and not name.endswith("__")}
    assert private - ours - {"_replace"} == set()
    assert used & {"f_back", "f_locals"} == {"f_back"}
