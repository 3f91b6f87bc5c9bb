"""Random sequences of what users and servers do. Each result is right, or says why not."""

import pickle
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pytest
from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import SamplerV2, runtime_job_v2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_spam_pairs import PairCorrelatedEstimator, PairCorrelatedSampler, retrieve_job
from qiskit_spam_pairs.backends import jobs

from ..support.ibm_stand_in import Service, needs_executor
from .common import is_right, parity_in, run_parity, small_server, with_warnings

pytestmark = needs_executor
SEEDS = 9
STEPS = {
    "run": 5,
    "advance": 6,
    "collect": 7,
    "retrieve": 3,
    "pickle": 1,
    "cancel": 1,
    "fail": 1,
    "drop": 1,
    "refuse": 0.5,
    "drift": 0.5,
    "throttle": 0.5,
    "end_batches": 1,
}


@dataclass
class Run:
    job: object
    angle: float
    value: tuple | None = None


class Scenario:
    def __init__(self, seed):
        self.rng, self.server = np.random.default_rng(seed), small_server((0.05, 0.08), seed)
        self.server.is_queued = True
        self.is_private, self.server.rereads = seed % 3 == 1, "failed" if seed % 4 == 3 else "run"
        options = {"environment": {"private": self.is_private}}
        sampler = PairCorrelatedSampler(SamplerV2(self.server.backend(), options=options))
        self.primitives, self.runs = [sampler, PairCorrelatedEstimator(sampler)], []
        self.seen = Counter()

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    def run(self):
        primitive, angle = self.pick(self.primitives), self.rng.uniform(0, np.pi)
        options = {"shots": 2000} if primitive is self.primitives[0] else {"precision": 0.03}
        qubits, before = self.pick([(0, 1), (1, 2)]), set(self.server.submissions)
        try:
            job = with_warnings(lambda: run_parity(primitive, angle, qubits, **options))[0]
        except (QiskitError, KeyboardInterrupt):
            assert not set(self.server.waiting()) - before
        else:
            self.runs.append(Run(job, angle))

    def advance(self):
        for job_id in self.server.waiting():
            if self.rng.random() < 0.7:
                self.server.run(job_id)

    def fail(self):
        self.server.failing.add(self.server.attempts + int(self.rng.integers(2)))

    def drop(self):
        self.server.faults["job_results"] = [RequestsApiError("reset", 502)] * 4

    def refuse(self):
        fault = self.pick([RequestsApiError("refused", 409), KeyboardInterrupt()])
        self.server.faults["program_run"] = [None] * int(self.rng.integers(2)) + [fault]

    def throttle(self):
        self.server.faults["program_run"] = [RequestsApiError("Too Many Requests", 429)] * 2
        self.seen["throttled"] += 1

    def end_batches(self):
        self.server.end_batches()

    def drift(self):
        self.server.drift(hours=3, factor=0.6)

    def cancel(self):
        job = self.pick(self.runs).job
        self.attempt(job.cancel)

    def collect(self, run=None):
        run = run or self.pick(self.runs)
        if (value := self.judged(run.job.result, run.angle)) is not None:
            assert run.value in (None, value)
            run.value = value

    def retrieve(self):
        run, attempts = self.pick(self.runs), self.server.attempts
        # Only the service that spent a private job's one download still has its result.
        service = self.server.service if self.is_private else Service(self.server)
        value = self.judged(lambda: retrieve_job(service, run.job.job_id()).result(), run.angle)
        assert self.server.attempts == attempts
        self.compare(value, run, "retrieved")

    def pickle(self):
        run = self.pick(self.runs)
        if run.value is not None:
            self.compare(parity_in(pickle.loads(pickle.dumps(run.job)).result()), run, "pickled")

    def compare(self, value, run, how):
        if value is not None and run.value is not None:
            assert value == run.value
            self.seen[how] += 1

    def attempt(self, function):
        """Ctrl-C stands in for all waiting. Any other failure must be one of Qiskit's, or ours."""
        try:
            return with_warnings(function)
        except (QiskitError, KeyboardInterrupt) as error:
            self.seen[type(error).__name__] += 1
            return None, []

    def judged(self, function, angle):
        result, said = self.attempt(function)
        if result is None:
            return None
        if getattr(result[0], "mitigator", True) is None:
            with pytest.raises(QiskitError, match="has no calibration"):
                parity_in(result)
            return None
        is_doubted = "calibration_warnings" in result[0].metadata
        assert is_doubted or is_right(result, angle), said
        self.seen["private"] += self.is_private
        self.seen["fell back"] += self.server.rereads == "failed"
        self.seen["doubted" if is_doubted else "right"] += 1
        return parity_in(result)

    def play(self, steps):
        chances = np.array(list(STEPS.values())) / sum(STEPS.values())
        for step in self.rng.choice(list(STEPS), steps, p=chances):
            getattr(self, step if self.runs else "run")()
        self.server.faults, self.server.is_queued = {}, False
        for run in self.runs:
            self.collect(run)

    def check_accounts(self):
        """Each run has its own job, and at most one each of further shots and a new calibration."""
        shown = {job.job_id() for run in self.runs for job in run.job.jobs}
        paid = {key for key, job in self.server.submissions.items() if job.status == "Completed"}
        with_data = {key for key in paid if "pair_correlated_job" in self.request(key)}
        assert with_data <= shown
        for run in self.runs:
            own = Counter(job.job_id() in with_data for job in run.job.jobs if job.job_id() in paid)
            assert own[True] <= 2
            assert own[False] <= 1
            self.seen["further shots"] += own[True] == 2
            self.seen["sent again"] += 'replaces\\": \\"job' in self.request(run.job.job_id())
        requests = [self.request(key) for key in with_data]
        assert len(set(requests)) == len(requests)

    def request(self, job_id):
        return self.server.submissions[job_id].request


def test_every_result_is_right_or_says_why_not_and_nothing_is_submitted_twice(monkeypatch):
    def interrupt(seconds):
        if seconds:
            raise KeyboardInterrupt

    monkeypatch.setattr(runtime_job_v2.time, "sleep", interrupt)
    monkeypatch.setattr(jobs, "_RATE_LIMIT_PAUSES", (0, 0, 0))
    seen = Counter()
    for seed in range(SEEDS):
        scenario = Scenario(seed)
        scenario.play(30)
        scenario.check_accounts()
        seen += scenario.seen
    wanted = {"right", "doubted", "retrieved", "pickled", "further shots", "private"}
    wanted |= {"throttled", "sent again", "fell back"}
    assert wanted | {"KeyboardInterrupt", "DownloadError"} <= set(seen), seen
