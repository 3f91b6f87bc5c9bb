"""Coverage and linearity on random devices. Run: python -m test.benchmarks.trial"""

import numpy as np

from ..support.devices import to_counts
from ..support.trial import BUDGETS, DEVICES, design, failures, fit, random_device, run_trial
from .common import report, run_parts

SIZES = (3, 5, 8, 11, 14, 20, 30, 44, 60)


def summarize(table):
    table = table.assign(is_warned=table["warnings"] != "")
    report("Means", f"{len(table)}, of which {table['is_warned'].mean():.1%} came with a warning")
    report("Coverage", round(table["covered"].mean(), 3))
    report("  rms miss, in errors", round((table["score"] ** 2).mean() ** 0.5, 2))
    for column in (
        "device",
        "state",
        "observable",
        "design",
        "budget",
        "refreshes",
        "qubits",
        "shots",
    ):
        report(f"  by {column}", table.groupby(column)["covered"].mean().round(3).to_dict())
    report("Largest miss, in errors", round(table["score"].abs().max(), 1))
    report("Largest gap between a sum and its terms, in errors", f"{table['apart'].max():.1g}")
    report("Largest gap between the methods, over cut_error", round(table["cut"].max(), 2))
    report("Targets missed", failures(table), "none", not failures(table))


def whole(devices=135, sizes=SIZES):
    summarize(run_trial(range(devices), sizes))


def chain(devices=6, size=8, refreshes=100):
    """A steady device, refreshed again and again, and the parity of its all-0 state."""
    for kind in DEVICES:
        ratios = []
        for seed in range(devices // len(DEVICES)):
            rng = np.random.default_rng(seed)
            device, errors = random_device(kind, size, rng), []
            mitigator = fit(device, design(size), BUDGETS[-1], rng)
            counts = to_counts(device.read(np.zeros((400_000, size), np.uint8), rng))
            for _ in range(refreshes):
                mitigator = fit(device, design(size, mitigator), BUDGETS[0], rng, mitigator)
                errors.append(mitigator.expectation_value(counts)[1])
            ratios.append(np.divide(errors, errors[0]))
        ratios = np.array(ratios)
        last = ratios[:, -1].round(2)
        report(f"{kind}, last error over the first", last, 1.5, last.max() <= 1.5)
        report("  median of the last 20", np.median(ratios[:, -20:], axis=1).round(2))
        report("  refreshes past 1.5", f"{np.mean(ratios > 1.5):.1%}, up to {ratios.max():.1f}")


def main(tiny=False):
    parts = {whole: {"devices": 1, "sizes": [3]}, chain: {"devices": 3, "size": 2, "refreshes": 2}}
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
