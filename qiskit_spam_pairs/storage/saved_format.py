"""The saved form of a calibration. docs/storage.md describes each field."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..bits import Floats, Ints, to_strings
from ..calibration import ESTIMATORS, Calibration
from ..errors import SpamPairsError
from ..fitting.moments import Circuit, Moments
from ..inputs.arguments import coupling_edges, index_list, one_of, whole_number
from ..inputs.counts import parse_keys, parse_tally
from ..model.factor import MAX_SCOPE, Factor, Terms
from ..model.readout_model import ReadoutModel
from ..provenance import Provenance
from ..verdict.findings import Verdict

FORMAT = "qiskit-spam-pairs"
VERSION = 2
_MAX_CELLS = 1 << 25


def to_text(calibration: Calibration) -> str:
    model = calibration.model
    upper = sparse.triu(model.covariance, format="coo")
    document = {
        "format": FORMAT,
        "version": VERSION,
        "qubits": model.qubits,
        "estimator": calibration.estimator,
        "provenance": asdict(calibration.provenance),
        "verdict": asdict(calibration.verdict),
        "flips": [_write_factor(model, factor) for factor in model.flips],
        "pairs": [_write_factor(model, factor) for factor in model.pairs],
        "covariance": {
            "rows": upper.row.tolist(),
            "columns": upper.col.tolist(),
            "values": upper.data.tolist(),
        },
        "mask_variance": None if model.mask_variance is None else model.mask_variance.tolist(),
        "measurements": _write_measurements(calibration),
    }
    return json.dumps(document, allow_nan=False, separators=(",", ":")) + "\n"


def from_document(document: Any, name: str) -> Calibration:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise SpamPairsError(
            f"{name} is not a {FORMAT} calibration. If mthree wrote it, use `from_m3_file`."
        )
    version = document.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise SpamPairsError(
            f"{name} has format version {version}, which is newer than this release can read "
            f"({VERSION}). Upgrade {FORMAT}."
        )
    try:
        if whole_number(version, "version", 1) == 1:
            document = _from_version_1(document)
        return _read_document(document)
    except (
        SpamPairsError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
    ) as error:
        cause = f"the entry {error} is missing" if isinstance(error, KeyError) else str(error)
        raise SpamPairsError(
            f"{name} is damaged: {cause.rstrip('.')}. Restore it, or calibrate again."
        ) from error


def _write_factor(model: ReadoutModel, factor: Factor) -> dict[str, Any]:
    return {
        "qubits": [model.qubits[index] for index in factor.targets],
        "spectators": [model.qubits[index] for index in factor.spectators],
        "masks": factor.masks.tolist(),
        "patterns": factor.patterns.tolist(),
        "coefficients": model.coefficients[factor.parameters].tolist(),
    }


def _write_measurements(calibration: Calibration) -> dict[str, Any] | None:
    moments, covariance = calibration.moments, calibration.pooled_covariance
    if moments is None or covariance is None:
        return None
    states = to_strings(moments.states)
    counts = {}
    for row in moments.packed:
        errors = moments.errors(row)
        strings = to_strings(errors.bits ^ moments.states[row])
        counts[states[row]] = dict(zip(strings, _compact(errors.counts), strict=True))
    return {
        "states": states,
        "shots": _compact(moments.shots),
        "flips": _compact(moments.flips),
        "flip_covariance": covariance[np.triu_indices(moments.size, 1)].tolist(),
        "counts": counts,
    }


def _compact(numbers: Floats) -> list[Any]:
    return numbers.tolist() if (numbers % 1).any() else numbers.astype(np.int64).tolist()


def _from_version_1(document: Mapping[str, Any]) -> dict[str, Any]:
    """Version 2 only adds entries."""
    added = {"randomizations": None, "rep_delay": None, "default_rep_delay": None}
    return {**document, "mask_variance": None, "provenance": document.get("provenance", {}) | added}


def _read_document(document: Mapping[str, Any]) -> Calibration:
    qubits = index_list(document["qubits"], "qubits")
    estimator = one_of(document["estimator"], "estimator", [*ESTIMATORS, "imported"])
    index_of = {qubit: index for index, qubit in enumerate(qubits)}
    flips = [_read_terms(entry, index_of, 1) for entry in document["flips"]]
    pairs = [_read_terms(entry, index_of, 2) for entry in document["pairs"]]
    _check([terms.targets for terms in flips] == [(i,) for i in range(len(qubits))], "flips")
    _check(len({frozenset(terms.targets) for terms in pairs}) == len(pairs), "pairs")
    _check(sum(4 << len(terms.spectators) for terms in flips + pairs) <= _MAX_CELLS, "spectators")

    count = sum(len(terms.masks) for terms in flips + pairs)
    entries = document["covariance"]
    rows, columns = (_integers(entries[key], key, count) for key in ("rows", "columns"))
    values = _numbers(entries["values"], "covariance", rows.shape, -1, 1e6)
    _check((rows <= columns).all() and (values[rows == columns] >= 0).all(), "covariance")
    upper = sparse.coo_array((values, (rows, columns)), shape=(count, count))
    model = ReadoutModel.from_terms(
        qubits, flips + pairs, upper + sparse.triu(upper, 1).T, first_order=estimator == "filtered"
    )
    if document["mask_variance"] is not None:
        variances = _numbers(document["mask_variance"], "mask_variance", (len(qubits),), 0, 1)
        model = replace(model, mask_variance=variances)
    verdict = _read_verdict(document["verdict"])
    provenance = _read_provenance(document["provenance"], len(qubits))
    if document["measurements"] is None:
        return Calibration(model, estimator, verdict, provenance)
    measurements = _read_measurements(document["measurements"], len(qubits))
    return Calibration(model, estimator, verdict, provenance, *measurements)


def _read_terms(entry: Mapping[str, Any], index_of: Mapping[int, int], targets: int) -> Terms:
    scope = index_list([*entry["qubits"], *entry["spectators"]], "spectators")
    _check(len(entry["qubits"]) == targets and set(scope) <= set(index_of), "qubits")
    _check(len(scope) <= MAX_SCOPE, "spectators")
    masks, patterns = (_integers(entry[key], key, 1 << len(scope)) for key in ("masks", "patterns"))
    _check(
        len(masks) and masks.shape == patterns.shape and not (patterns & ~masks).any(), "patterns"
    )
    coefficients = _numbers(entry["coefficients"], "coefficients", masks.shape, -1e3, 1e3)
    indices = tuple(index_of[qubit] for qubit in scope)
    return Terms(indices[:targets], indices[targets:], masks, patterns, coefficients)


def _read_measurements(entry: Mapping[str, Any], size: int) -> tuple[Moments, Floats]:
    states = parse_keys(entry["states"]).as_wide_as(size, "states", "")
    shots = _numbers(entry["shots"], "shots", (len(states),), 1e-9, np.inf)
    flips = _numbers(entry["flips"], "flips", states.shape, 0, shots[:, None] * (1 + 1e-9))
    row_of = {state: row for row, state in enumerate(entry["states"])}
    _check(len(row_of) == len(states), "states")
    packed = {}
    for state, counts in entry["counts"].items():
        row = row_of[state]
        one = Moments.collect([Circuit(states[row], parse_tally(counts, size))])
        _check(
            np.allclose(one.flips[0], flips[row]) and np.isclose(one.shots[0], shots[row]), "counts"
        )
        packed[row] = one.packed[0]
    places = np.triu_indices(size, 1)
    upper = np.zeros((size, size))
    upper[places] = _numbers(entry["flip_covariance"], "flip_covariance", places[0].shape, -1, 1)
    return Moments(states, shots, flips, packed), upper + upper.T


def _read_verdict(entry: Mapping[str, Any]) -> Verdict:
    fields: dict[str, Any] = {}
    for key in ("cross_validated_error", "product_error", "shot_noise", "unexplained_error"):
        fields[key] = _optional(entry, key, int | float)
    for key in ("dead_qubits", "inverted_qubits", "noisy_qubits"):
        fields[key] = index_list(entry[key], key) if entry[key] != [] else ()
    for key in ("missing_states", "problems", "notes"):
        fields[key] = _texts(entry[key], key)
    return Verdict(**fields)


def _read_provenance(entry: Mapping[str, Any], size: int) -> Provenance:
    points = entry["coordinates"]
    if points is not None:
        points = tuple(map(tuple, _numbers(points, "coordinates", (size, 2), -1e9, 1e9).tolist()))
    return Provenance(
        backend=_optional(entry, "backend", str),
        time=_optional(entry, "time", str),
        job_ids=_texts(entry["job_ids"], "job_ids"),
        shots=_optional(entry, "shots", int),
        twirled=_optional(entry, "twirled", bool),
        device_qubits=_optional(entry, "device_qubits", int),
        coupling=coupling_edges(entry["coupling"]),
        coordinates=points,
        randomizations=_optional(entry, "randomizations", int),
        rep_delay=_optional(entry, "rep_delay", int | float),
        default_rep_delay=_optional(entry, "default_rep_delay", int | float),
    )


def _optional(entry: Mapping[str, Any], key: str, kind: Any) -> Any:
    value = entry[key]
    if kind is int and isinstance(value, float):
        return whole_number(value, key)
    _check(value is None or (isinstance(value, kind) and value == value), key)
    return value


def _texts(values: Any, key: str) -> tuple[str, ...]:
    _check(isinstance(values, list) and all(isinstance(value, str) for value in values), key)
    return tuple(values)


def _numbers(values: Any, key: str, shape: Sequence[int], low: Any, high: Any) -> Floats:
    array = np.array(values)
    _check(array.dtype.kind in "iuf" and array.shape == tuple(shape), key)
    _check((np.isfinite(array) & (low <= array) & (array <= high)).all(), key)
    return array.astype(float)


def _integers(values: Any, key: str, limit: int) -> Ints:
    array = _numbers(values, key, (len(values),), 0, limit - 1)
    _check(not (array % 1).any(), key)
    return array.astype(np.intp)


def _check(condition: Any, key: str) -> None:
    if not condition:
        raise ValueError(f"the entry {key!r} does not hold valid values")
