"""Calibrate a chip's readout, and write a report that says whether crosstalk matters on it.

Without --backend the chip is simulated. With it, the script states the cost on that IBM device,
and submits nothing unless you agree. It uses your saved IBM Quantum account.
"""

import argparse
import sys
from pathlib import Path

from qiskit_ibm_runtime import QiskitRuntimeService

from qiskit_spam_pairs import (
    PairCorrelatedMitigator,
    PairCorrelatedReadoutExperiment,
    SpamPairsError,
    diagnostics,
)
from qiskit_spam_pairs.testing import imperfect_reset_backend


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", help="an IBM device, such as ibm_fez")
    parser.add_argument("--qubits", type=int, nargs="+", help="default: all that work")
    parser.add_argument("--shots", type=int, default=131_072, help="in all; default: %(default)s")
    parser.add_argument("--output", type=Path, default="report.html", help="default: %(default)s")
    parser.add_argument("--read-once", action="store_true", help="if IBM refuses repeated readings")
    parser.add_argument("--yes", action="store_true", help="agree to the cost without being asked")
    parser.add_argument("--jobs", nargs="+", help="submit nothing, and report on these IBM jobs")
    arguments = parser.parse_args()
    output = arguments.output
    if arguments.jobs and arguments.qubits:
        parser.error("--jobs reports on all the qubits of those jobs, so leave out --qubits")
    if output.suffix not in (".html", ".htm") or output.is_dir() or not output.parent.is_dir():
        parser.error("--output must be an .html file in a folder that exists")
    return arguments


def agree_to_cost(experiment, has_agreed):
    print(
        f"Calibrating {experiment.num_qubits} qubits of {experiment.backend.name} takes "
        f"{experiment.num_circuits} circuits and {experiment.total_shots} shots."
    )
    seconds = experiment.estimated_seconds
    print(f"That is about {seconds:.0f} seconds of QPU time." if seconds else "No timing is known.")
    try:
        return has_agreed or input("Submit? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        return False


def submit(backend, arguments):
    def experiment(separates):
        return PairCorrelatedReadoutExperiment(
            arguments.qubits, backend, shot_budget=arguments.shots, separate_preparation=separates
        )

    # False would accept the errors, and silence the mitigator's warning about them.
    chosen = experiment(None if arguments.read_once else True)
    if arguments.backend and not agree_to_cost(chosen, arguments.yes):
        sys.exit("Nothing was submitted.")
    try:
        return chosen.submit()
    except SpamPairsError as error:  # a refusal, which comes before anything is submitted
        if "separate_preparation" not in str(error):
            raise
        print("This device cannot tell preparation errors apart, so each qubit is read once.")
        return experiment(None).submit()


def main(arguments):
    if arguments.jobs:
        service = QiskitRuntimeService()
        jobs = [service.job(job_id) for job_id in arguments.jobs]
    elif arguments.backend:
        jobs = submit(QiskitRuntimeService().backend(arguments.backend), arguments)
        job_ids = " ".join(job.job_id() for job in jobs)
        print(f"Waiting. You can stop here, and go on later with: --jobs {job_ids}", flush=True)
    else:
        print("This chip is simulated. Pass --backend for a real one.")
        jobs = submit(imperfect_reset_backend(40), arguments)

    mitigator = PairCorrelatedMitigator.from_jobs(jobs)
    print(mitigator.verdict)
    if arguments.backend or arguments.jobs:
        # Named for its job, so that no later run replaces what was paid for.
        saved = arguments.output.with_name(f"calibration-{jobs[0].job_id()}.json")
        mitigator.save(saved)
        print(f"The calibration is in {saved}.")
    diagnostics.save_report(mitigator, arguments.output)
    print(f"The report is in {arguments.output}.")


if __name__ == "__main__":
    try:
        main(parse_arguments())
    except SpamPairsError as error:
        sys.exit(str(error))
