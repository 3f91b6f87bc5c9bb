"""A Sampler's job as IBM's platform offers it for download: an Executor's program and result."""

import json

import pytest
from qiskit_ibm_runtime import RuntimeDecoder, SamplerV2

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError

from ..primitives.common import rotated, small_server
from ..support.devices import experiment
from ..support.ibm_stand_in import needs_executor

pytestmark = needs_executor


def downloaded(options):
    server = small_server()
    sampler = SamplerV2(server.backend(), options=options)
    jobs = experiment([3, 1]).submit(sampler=sampler, shots=4096)
    job = sampler.run([rotated(server.backend(), qubits=[3, 1])], shots=4096)
    stored = server.submissions[job.job_id()]
    info = json.dumps({"backend": server.name, "params": json.loads(stored.request)})
    return PairCorrelatedMitigator.from_jobs(jobs), job, stored.answer, info


@pytest.mark.parametrize("decoder", [None, RuntimeDecoder])
@pytest.mark.parametrize("twirled", [False, True])
def test_it_is_corrected_like_the_job_itself(decoder, twirled):
    mitigator, job, *files = downloaded({"twirling": {"enable_measure": twirled}})
    result, info = (json.loads(text, cls=decoder) for text in files)
    assert mitigator.expectation_values(result, info) == mitigator.expectation_values(job)
    assert mitigator.mitigate(result, info)[0][0b01] == pytest.approx(1, abs=0.03)


def test_one_from_an_earlier_client_is_read_and_a_damaged_one_refused():
    mitigator, job, *files = downloaded({})
    result, info = map(json.loads, files)
    del result["passthrough_data"]["post_processor"]["options"]
    assert mitigator.mitigate(result, info) == mitigator.mitigate(job)
    for damage in ({"schema_version": "v99"}, {"data": [{"results": 3}]}, {"metadata": None}):
        with pytest.raises(SpamPairsError, match="cannot be decoded"):
            mitigator.mitigate(result | damage, info)
