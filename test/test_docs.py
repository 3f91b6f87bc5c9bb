"""Run every example in the README and the manual, and compare what it prints."""

import json
import re
from pathlib import Path

import pytest
import qiskit_ibm_runtime
from matplotlib import pyplot

from .support.ibm_stand_in import HERON, NIGHTHAWK, Server, needs_executor

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HARDWARE = ROOT / "docs" / "hardware.md"
OPTIONAL = ["qiskit_mitigation"]  # only the benchmark extra installs it
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
DECIMAL = re.compile(r"-?\d+\.\d+")
VALUE_AND_ERROR = re.compile(rf"({DECIMAL.pattern})(?: ?(?:\+-|\+/-|±) ?({DECIMAL.pattern}))?")


def examples(page):
    return EXAMPLE.findall(page.read_text(encoding="utf-8"))


def agree(printed, shown):
    """Aer's random numbers may differ between versions. So a value may be off by twice its error
    bar or its last digit, and an error bar by a fifth or by its rounding."""
    if DECIMAL.sub("#", printed).split() != DECIMAL.sub("#", shown).split():
        return False
    pairs = zip(VALUE_AND_ERROR.findall(printed), VALUE_AND_ERROR.findall(shown), strict=True)
    for (value, error), (shown_value, shown_error) in pairs:
        digit, bar = 1.01 * 10.0 ** -len(shown_value.partition(".")[2]), float(shown_error or 0)
        if abs(float(value) - float(shown_value)) > 2 * max(digit, bar):
            return False
        if abs(float(error or 0) - bar) > max(digit, bar / 5):
            return False
    return True


def provide_what_a_reader_has(monkeypatch, folder):
    monkeypatch.chdir(folder)
    cals = {"shots": 1000, "cals": [[[0.99, 0.02], [0.01, 0.98]]]}
    Path("m3_cals.json").write_text(json.dumps(cals))


def run_examples(page, capsys, compare=True):
    namespace = {}
    for code, expected in examples(page):
        exec(compile(code, page.name, "exec"), namespace)
        pyplot.close("all")
        printed = capsys.readouterr().out
        assert not compare or agree(printed, expected), f"{code}\nprinted:\n{printed}"
    return namespace


def test_a_printed_number_may_differ_only_by_its_noise():
    assert agree("ZZ 0.994 +- 0.003, 0.85", "ZZ 0.997 +- 0.002, 0.84")
    for wrong in ("ZZ 0.997 +- 0.004, 0.84", "ZZ 0.990 +- 0.002, 0.84", "ZZ 0.997 +- 0.002, 0.87"):
        assert not agree(wrong, "ZZ 0.997 +- 0.002, 0.84")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page != HARDWARE],
    ids=lambda page: page.name,
)
def test_examples(page, monkeypatch, tmp_path, capsys):
    for name in OPTIONAL:
        if any(f"from {name} " in code for code, _ in examples(page)):
            pytest.importorskip(name)
    provide_what_a_reader_has(monkeypatch, tmp_path)
    run_examples(page, capsys)


@needs_executor
@pytest.mark.parametrize("chip", [HERON, NIGHTHAWK])
def test_hardware_page(chip, monkeypatch, tmp_path, capsys):
    server = Server(chip)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda: server.service)
    mitigator = run_examples(HARDWARE, capsys, compare=chip == HERON)["mitigator"]
    assert mitigator.provenance.backend == server.name
    assert {job.status for job in server.submissions.values()} == {"Completed"}


def test_readme_shows_the_example_script_and_ci_runs_its_test_command():
    readme = PAGES[0].read_text(encoding="utf-8")
    (script,) = re.findall(r"bin/python (docs/examples/\S+)", readme)
    assert examples(PAGES[0])[0][0] == (ROOT / script).read_text()
    (command,) = re.findall(r"^python .*pytest$", readme, re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text()
