import base64
import pickle
import re
import runpy
import sys
from dataclasses import asdict, replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import qiskit_ibm_runtime

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError
from qiskit_spam_pairs.diagnostics import effects_table, save_report
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import calibrate, calibrated_reference, run
from ..support.ibm_stand_in import HERON, Server, Service, needs_executor

SCRIPT = Path(__file__).parents[2] / "docs" / "examples" / "report.py"


class Page(HTMLParser):
    """The tags, and under each heading the text and the rows of the tables."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.text, self.rows, self._heading = [], {"": ""}, {"": []}, ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows[self._heading].append([])
        elif tag in ("td", "th"):
            self.rows[self._heading][-1].append("")

    def handle_data(self, text):
        tag, text = self.tags[-1][0] if self.tags else "", text.replace("\xa0", " ")
        if tag == "h2" and text.strip():
            self._heading, self.text[text], self.rows[text] = text, "", []
        elif tag in ("td", "th") and text.strip():
            self.rows[self._heading][-1][-1] = text
        elif tag != "style":
            self.text[self._heading] += text


@pytest.fixture
def page_of(tmp_path):
    def write(mitigator, **options):
        save_report(mitigator, tmp_path / "report.html", **options)
        return Page((tmp_path / "report.html").read_text(encoding="ascii"))

    return write


def number(cell):
    return float(cell.split()[0].rstrip("%"))


def test_page_opens_with_the_answer_and_loads_nothing(mitigator, page_of):
    page = page_of(mitigator)
    assert list(page.text)[1:] == [
        "Does crosstalk matter here?",
        "Chip map",
        "Flawed qubits",
        "Preparation errors",
        "Crosstalk effects",
        "Quality of the calibration",
        "Provenance",
    ]
    assert page.text["Does crosstalk matter here?"].strip().startswith("Yes.")
    kind, qubits, effect, *_ = page.rows["Crosstalk effects"][1]
    assert (kind, qubits, number(effect)) == ("spectator", "3 → 0", pytest.approx(6, abs=0.2))
    assert ["shots", "640,000"] in page.rows["Provenance"]
    assert not {"script", "link", "a", "iframe", "object"} & {tag for tag, _ in page.tags}
    (source,) = (attributes["src"] for _, attributes in page.tags if "src" in attributes)
    kind, picture = source.split(",")
    assert kind == "data:image/svg+xml;base64"
    assert ElementTree.fromstring(base64.b64decode(picture)).tag.endswith("svg")


def test_whole_chip_lists_every_effect(page_of):
    backend, mitigator = calibrated_reference(156)
    page = page_of(mitigator)
    listed = {row[1] for row in page.rows["Crosstalk effects"] if row[0] == "spectator"}
    assert listed == {f"{other} → {qubit}" for qubit, (other,), _ in backend.spectator_effects}
    assert ["qubits", "0 to 155"] in page.rows["Provenance"]
    assert len(page.rows["Does crosstalk matter here?"]) <= 12


def test_flaws_and_changes_are_listed(page_of):
    rates = [(0.01, 0.03)] * 5
    before = calibrate(CorrelatedReadoutBackend(rates), seed=1)
    after = calibrate(CorrelatedReadoutBackend([*rates[:3], (0.01, 0.4), (0.5, 0.5)]), seed=2)
    page = page_of(after, previous=before)
    flaws = [(row[0], row[1].split(":")[0]) for row in page.rows["Flawed qubits"][1:]]
    assert flaws == [("4", "dead"), ("3", "noisy")]
    changes = {(row[0], row[1]): number(row[4]) for row in page.rows["What has changed"][1:]}
    expected = {("P(1|0)", "4"): 49, ("P(0|1)", "4"): 47, ("P(0|1)", "3"): 37}
    assert changes == pytest.approx(expected, abs=1)
    assert "Nothing has changed" in page_of(before, previous=before).text["What has changed"]


def test_flipped_and_leaked_starts_are_both_reported_and_noise_is_not(page_of):
    flipped, leaked = np.zeros((2, 5, 2))
    flipped[0], leaked[1] = 0.02, 0.03
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.03)] * 5, reset_errors=flipped, leaked_starts=leaked, seed=1
    )
    mitigator = run(backend, shots=1000, separate_preparation=True)
    effects = effects_table(mitigator).set_index(["kind", "qubit"])["effect"].to_dict()
    expected = {("flipped", 0): 0.02, ("leaked", 1): 0.03}
    expected |= {("preparation", qubit): chance for (_, qubit), chance in expected.items()}
    assert effects == pytest.approx(expected, abs=0.004)
    page = page_of(mitigator)
    header, *rows = page.rows["Preparation errors"]
    assert header == ["qubit", "starts wrong", "flipped", "leaked"]
    cells = np.array([[number(cell or "0") for cell in row] for row in rows])
    assert cells == pytest.approx(np.array([[1, 3, 0, 3], [0, 2, 2, 0]]), abs=0.4)
    means = re.findall(r"([\d.]+)% ±", page.text["Preparation errors"])
    assert list(map(float, means)) == pytest.approx([0.4, 0.6], abs=0.08)


def test_imported_model_has_a_report(mitigator, page_of):
    page = page_of(
        PairCorrelatedMitigator.from_local(mitigator.to_local(), shots=99), previous=mitigator
    )
    assert "cannot tell" in page.text["Does crosstalk matter here?"]
    assert "not measured" in page.text["Crosstalk effects"]
    assert "No single qubit" not in page.text["Preparation errors"]


def test_an_effect_that_has_gone_is_not_listed_after_a_refresh():
    rates = [(0.01, 0.03)] * 6
    crosstalking = CorrelatedReadoutBackend(rates, spectator_effects=[(0, 4, 0.05)])
    prior = calibrate(crosstalking, seed=1)
    for backend, count in [(crosstalking, 1), (CorrelatedReadoutBackend(rates), 0)]:
        assert len(effects_table(calibrate(backend, 500, seed=2, prior=prior))) == count


def test_users_text_stays_text(mitigator, page_of):
    calibration, text = calibration_of(mitigator), '</title><u id="x">$title &amp; 量子 +- 1'
    named = PairCorrelatedMitigator(
        replace(
            calibration,
            provenance=replace(calibration.provenance, backend=text, time=text, job_ids=(text,)),
            verdict=replace(calibration.verdict, notes=(text,)),
        )
    )
    page, cell = page_of(named, previous=named), Page(named._repr_html_())
    assert page.rows["Provenance"][:3] == [["backend", text], ["time", text], ["jobs", text]]
    assert page.text[""].count(text) == 3
    assert page.text["What has changed"].count(text) == cell.text[""].count(text) == 2
    assert "u" not in dict(page.tags + cell.tags)


def test_a_failure_leaves_the_old_file(mitigator, tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(SpamPairsError, match="Expected a PairCorrelatedMitigator, not a str"):
        save_report(mitigator, path, previous="monday.json")

    def fill_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", fill_disk)
    with pytest.raises(SpamPairsError, match="No space left"):
        save_report(mitigator, path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_short_forms_give_the_same_answer(mitigator):
    printed, cell = str(mitigator.verdict), Page(mitigator._repr_html_())
    assert printed.startswith("Does crosstalk matter here? Yes.")
    observable, _, _, value, *_ = cell.rows[""][1]
    assert f"would miss {observable} by" in printed and value in printed
    copy = pickle.loads(pickle.dumps(mitigator.verdict))
    assert (copy, str(copy)) == (mitigator.verdict, printed)
    assert "quality is good" in str(type(copy)(**asdict(copy)))


@pytest.fixture
def script(monkeypatch, tmp_path, capsys):
    def run_script(*arguments, answer=None):
        def ask(_):
            assert "seconds of QPU time" in capsys.readouterr().out
            if answer is None:
                raise EOFError
            return answer

        monkeypatch.setattr("builtins.input", ask)
        qubits = [] if "--jobs" in arguments else ["--qubits", "0", "1", "2"]
        monkeypatch.setattr(sys, "argv", ["report.py", *qubits, *arguments])
        runpy.run_path(str(SCRIPT), run_name="__main__")
        return capsys.readouterr().out, Page(Path("report.html").read_text())

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", None)
    return run_script


@pytest.fixture
def server(script, monkeypatch):
    server = Server(HERON)
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda: server.service)
    return server


def test_script_simulates_a_chip_by_default(script):
    printed, page = script("--shots", "40000")
    assert "simulated" in printed and "Does crosstalk matter here?" in printed
    assert page.rows["Preparation errors"]


@needs_executor
def test_script_spends_nothing_until_told_to(script, server):
    arguments = "--backend", "ibm_fez", "--shots", "2000"
    for answer in (None, "", "no"):
        with pytest.raises(SystemExit, match="Nothing was submitted"):
            script(*arguments, answer=answer)
    with pytest.raises(SystemExit):
        script(*arguments, "--yes", "--output", "absent/report.html")
    assert not server.submissions
    printed, page = script(*arguments, answer="y")
    assert [job.executions for job in server.submissions.values()] == [2000]
    assert "--jobs job-0" in printed and "not measured" not in page.text["Preparation errors"]
    assert PairCorrelatedMitigator.load("calibration-job-0.json").qubits == (0, 1, 2)
    assert script("--jobs", "job-0")[1].rows == page.rows
    assert len(server.submissions) == 1


@needs_executor
def test_script_reads_once_where_it_must(script, server):
    arguments, server.rereads = ("--backend", "ibm_fez", "--shots", "2000", "--yes"), "refused"
    assert "not measured" in script(*arguments, "--read-once")[1].text["Preparation errors"]
    server.configuration["multi_meas_enabled"], server.service = False, Service(server)
    printed, page = script(*arguments)
    assert "read once" in printed and "not measured" in page.text["Preparation errors"]
    assert server.attempts == 2
