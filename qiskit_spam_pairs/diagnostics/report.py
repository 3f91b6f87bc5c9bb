"""One HTML page about a calibration, which loads nothing and can be sent to a colleague."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from html import escape
from string import Template

import numpy as np
import pandas as pd

from ..calibration.record import Calibration
from ..calibration.summary import (
    QUESTION,
    Summary,
    counted,
    html_list,
    html_paragraphs,
    html_table,
    with_error,
)
from ..errors import listing
from ..mitigator import PairCorrelatedMitigator, calibration_of
from ..storage.json_files import PathLike, write_atomically
from .effects import compare_calibrations, effects_table
from .figures import plot_chip_map

_MISSES_PER_WEIGHT = 3
_ROWS_IN_VIEW = 12  # the rest of a table is folded away
_FEW_QUBITS = 4  # so few states leave too little for a fair cross-validation
_STARTS = {
    "preparation": "starts wrong",
    "flipped": "flipped",
    "leaked": "leaked",
    "memory": "more after a 1",
}
_HOW_TO_SEPARATE = "Calibrate with separate_preparation=True to tell them apart."
_ANSWER_COLORS = {True: "#D55E00", False: "#009E73", None: "#888888"}
_PAGE = Template("""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>$title</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; margin: 0; }
h2 { font-size: 1.2rem; margin: 1.4rem 0 0.4rem; }
p, ul { margin: 0.6rem 0; }
header p, .help, summary { color: #555; font-size: 0.9rem; }
header p { margin: 0; }
section { overflow-x: auto; }
section:first-of-type { border-left: 5px solid $color; background: #f7f7f7;
  margin-top: 1.5rem; padding: 0 1.2rem 0.4rem; }
section:first-of-type h2 { margin-top: 1rem; }
.headline { font-size: 1.4rem; font-weight: bold; margin: 0; }
table { border-collapse: collapse; margin: 0.8rem 0; font-size: 0.9rem;
  font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: 0.2rem 1.6rem 0.2rem 0;
  border-bottom: 1px solid #ddd; }
th { border-color: #888; }
td:first-child { white-space: nowrap; }
summary { cursor: pointer; }
img { display: block; max-width: 100%; }
</style>
</head>
<body>
<header><h1>$title</h1>$subtitle</header>
$sections
</body>
</html>
""")


def save_report(
    mitigator: PairCorrelatedMitigator,
    path: PathLike,
    *,
    previous: PairCorrelatedMitigator | None = None,
) -> None:
    """Write one HTML file that says whether crosstalk matters, and what the calibration found.

    The page has no scripts and loads nothing. An existing file is replaced whole or not at all.

    Args:
        mitigator: The calibration.
        path: The file to write.
        previous: An earlier calibration of the device. The page then lists what has changed.
    """
    calibration, effects = calibration_of(mitigator), effects_table(mitigator)
    summary, origin = Summary(calibration), calibration.provenance
    is_start = effects["kind"].isin(list(_STARTS))
    sections = {
        QUESTION: _answer(summary, calibration),
        "What has changed": "" if previous is None else _changes(previous, mitigator),
        "Chip map": _chip_map(mitigator),
        "Flawed qubits": _flawed_qubits(calibration),
        "Preparation errors": _preparation_errors(calibration, effects[is_start]),
        "Crosstalk effects": _crosstalk(calibration, effects[~is_start]),
        "Quality of the calibration": _quality(calibration),
        "Provenance": _provenance(calibration),
    }
    facts = [
        counted(len(mitigator.qubits), "qubit"),
        f"median readout error {np.median(calibration.model.average_flip_rates().mean(1)):.2%}",
        origin.time,
    ]
    page = _PAGE.substitute(
        title=escape("Readout report" + (f": {origin.backend}" if origin.backend else "")),
        subtitle=html_paragraphs([" \N{MIDDLE DOT} ".join(filter(None, facts))]),
        color=_ANSWER_COLORS[summary.answer.matters],
        sections="\n".join(
            f"<section><h2>{heading}</h2>\n{body}</section>"
            for heading, body in sections.items()
            if body
        ),
    )
    # In ASCII, the page survives any mail program and any guess at its encoding.
    write_atomically(path, page.encode("ascii", "xmlcharrefreplace").decode())


def _answer(summary: Summary, calibration: Calibration) -> str:
    answer, table = summary.answer, summary.table(_MISSES_PER_WEIGHT)
    body = f'<p class="headline">{escape(answer.headline)}</p>{html_paragraphs(answer.reasons)}'
    if calibration.verdict.problems:
        body += "<p><b>The calibration's quality is bad, so do not use it.</b> See below.</p>"
    if table.empty:
        return body
    explanation = (
        "Each observable is in the basis state where the product model does worst, with the other "
        "qubits in 0. A superposition averages the misses of its basis states. The largest of many "
        "noisy values tends to be too large. The last column allows for that, and holds for all "
        "rows with 99% confidence."
    )
    return body + html_table(table) + _help(explanation)


def _changes(previous: PairCorrelatedMitigator, mitigator: PairCorrelatedMitigator) -> str:
    changes, origin = compare_calibrations(previous, mitigator), previous.provenance
    shared = len(set(previous.qubits) & set(mitigator.qubits))
    earlier = ", ".join(filter(None, [origin.backend, origin.time])) or "of unknown origin"
    opening = (
        f"The previous calibration ({earlier}) shares {counted(shared, 'qubit')} with this one. "
        + ("These values have" if len(changes) else "Nothing has")
        + " changed beyond the noise of the two."
    )
    rows = [
        (
            row.quantity,
            _ends(row.quantity, row.qubit, row.other),
            f"{row.before:.2%}",
            f"{row.after:.2%}",
            with_error(row.change, row.std_error, ".2%"),
        )
        for row in changes.itertuples()
    ]
    return html_paragraphs([opening]) + _table(rows, "quantity", "qubits", "was", "is", "change")


def _chip_map(mitigator: PairCorrelatedMitigator) -> str:
    figure, buffer = plot_chip_map(mitigator), io.BytesIO()
    figure.suptitle("")  # the page has the title, in fonts that hold every script
    figure.savefig(buffer, format="svg", metadata={"Date": None}, bbox_inches="tight")
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="The qubits, with their readout errors and crosstalk" src="{source}">'


def _flawed_qubits(calibration: Calibration) -> str:
    model, verdict = calibration.model, calibration.verdict
    rates = model.average_flip_rates()
    rows = [
        (qubit, flaw, *(f"{rate:.1%}" for rate in rates[model.index_of[qubit]]))
        for qubits, flaw in [
            (verdict.dead_qubits, "dead: it cannot be corrected"),
            (verdict.inverted_qubits, "inverted: it misreads a state more often than not"),
            (verdict.noisy_qubits, "noisy: correcting it costs many shots"),
            (verdict.unreliable_qubits, "unreliable: the model misses some of its errors"),
        ]
        for qubit in qubits
    ]
    none = "<p>No qubit is dead, inverted, noisy or unreliable.</p>"
    return _table(rows, "qubit", "flaw", "P(1|0)", "P(0|1)") or none


def _preparation_errors(calibration: Calibration, effects: pd.DataFrame) -> str:
    known, texts = calibration.preparation, []
    if told := int(known.tells_leaks.sum()):
        # Chances too small to see on one qubit still add up in a wide parity.
        starts = known.starts[known.tells_leaks].mean(axis=0)
        variances = known.covariances[known.tells_leaks].sum(axis=0).diagonal().clip(min=0)
        errors = np.hypot(variances**0.5, [known.ambiguities[known.tells_leaks].sum(), 0]) / told
        flipped, leaked = (with_error(*each, ".2%") for each in zip(starts, errors, strict=True))
        texts.append(
            f"On average over {counted(told, 'qubit')}, {flipped} of starts are flipped (in 1), "
            f"and {leaked} are leaked (in a higher level)."
        )
    if unknown := np.array(calibration.model.qubits)[~known.is_known].tolist():
        remedy = "See the notes below." if calibration.separates_preparation else _HOW_TO_SEPARATE
        texts.append(
            f"On qubit(s) {listing(unknown)}, wrong starts after a 0 were not measured, so they "
            f"count as readout errors, as they do in M3. {remedy}"
        )
    cells: dict[int, dict[str, str]] = {}
    for row in effects.itertuples():
        cells.setdefault(row.qubit, {})[row.kind] = with_error(row.effect, row.std_error, ".2%")
    kinds = [kind for kind in _STARTS if kind in set(effects["kind"])]
    rows = [(qubit, *(each.get(kind, "") for kind in kinds)) for qubit, each in cells.items()]
    if rows:
        texts.append(
            "These happen before a circuit, so the mitigator does not correct them. A blank is too "
            "small to tell from zero."
        )
    elif not unknown:
        texts.append("No single qubit shows any.")
    return html_paragraphs(texts) + _table(rows, "qubit", *(_STARTS[kind] for kind in kinds))


def _crosstalk(calibration: Calibration, effects: pd.DataFrame) -> str:
    weak = calibration.model.weak and ["Effects too weak to name are corrected, but not listed."]
    if effects.empty:
        finding = "They were not measured." if calibration.moments is None else "None were named."
        return html_paragraphs([finding, *(weak or [])])
    rows = [
        (
            row.kind,
            _ends(row.kind, row.qubit, row.other),
            with_error(row.effect, row.std_error, ".2%"),
            row.when,
            f"{row.distance:g}" if np.isfinite(row.distance) else "",
        )
        for row in effects.itertuples()
    ]
    explanation = (
        "A spectator in 1 adds its effect to the flip rate of the qubit that it points to. For a "
        "pair or a cluster, the effect is about the chance that its qubits flip together."
    )
    table = _table(rows, "kind", "qubits", "effect", "when", "distance")
    return _help(" ".join([explanation, *(weak or [])])) + table


def _quality(calibration: Calibration) -> str:
    verdict = calibration.verdict
    text = f"The quality is {verdict.quality}."
    if verdict.cross_validated_error is not None and calibration.model.size > _FEW_QUBITS:
        text += (
            " On circuits that the fit did not use, the model predicts a flip rate to "
            f"{verdict.cross_validated_error:.2%} and the product model to "
            f"{verdict.product_error:.2%}. Shot noise alone gives {verdict.shot_noise:.2%}."
        )
    return html_paragraphs([text]) + html_list([*verdict.problems, *verdict.notes])


def _provenance(calibration: Calibration) -> str:
    from .. import __version__  # the package sets it after importing this module

    origin, moments = calibration.provenance, calibration.moments
    delay = origin.rep_delay or origin.default_rep_delay
    entries = {
        "backend": origin.backend,
        "time": origin.time,
        "jobs": ", ".join(origin.job_ids) or None,
        "qubits": _ranges(sorted(calibration.model.qubits)),
        "prepared states": moments and len(moments.states),
        "shots": origin.shots and f"{origin.shots:,}",
        "delay between shots": delay and f"{delay * 1e6:g} \N{MICRO SIGN}s",
        "measurement twirling": {True: "on", False: "off", None: None}[origin.twirled],
        "reset before each shot": None if origin.init_qubits else "off",
        "estimator": calibration.estimator,
        "report written by": f"qiskit-spam-pairs {__version__}",
    }
    rows = [(name, str(value)) for name, value in entries.items() if value is not None]
    return html_table(pd.DataFrame(rows), header=False)


def _ends(kind: str, qubit: int, other: int) -> str:
    if kind.startswith("spectator"):
        return f"{other} \N{RIGHTWARDS ARROW} {qubit}"
    return f"{qubit}, {other}" if pd.notna(other) else str(qubit)


def _ranges(qubits: list[int]) -> str:
    runs = np.split(qubits, np.flatnonzero(np.diff(qubits) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else listing(run) for run in runs)


def _table(rows: Sequence[tuple[object, ...]], *columns: str) -> str:
    table = pd.DataFrame(rows, columns=columns)
    shown, rest = table[:_ROWS_IN_VIEW], table[_ROWS_IN_VIEW:]
    folded = f"<details><summary>{len(rest)} more</summary>{html_table(rest)}</details>"
    return html_table(shown) + (folded if len(rest) else "")


def _help(text: str) -> str:
    return f'<p class="help">{escape(text)}</p>'
