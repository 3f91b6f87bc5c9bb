"""The saved form of a calibration, and its earlier versions. See docs/file-format.md."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..arguments import coupling_edges, index_list, one_of, whole_number
from ..bits import Floats, to_strings
from ..calibration.from_moments import ESTIMATORS
from ..calibration.moments import Circuit, Moments
from ..calibration.record import Calibration
from ..calibration.verdict import Verdict
from ..errors import SpamPairsError
from ..inputs.counts import parse_keys, parse_tally
from ..model.preparation import Preparation, Source
from ..provenance import Provenance
from .json_files import MAX_FILE_BYTES, check, numbers, optional, parse_json, texts
from .saved_model import read_model, write_matrix, write_model

FORMAT = "qiskit-spam-pairs"
VERSION = 4
_FROM_DAMAGE = SpamPairsError, LookupError, TypeError, ValueError, AttributeError, OverflowError


def to_text(calibration: Calibration) -> str:
    model = calibration.model
    document = {
        "format": FORMAT,
        "version": VERSION,
        "qubits": model.qubits,
        "estimator": calibration.estimator,
        "refreshed": calibration.is_refresh,
        "provenance": asdict(calibration.provenance),
        "verdict": asdict(calibration.verdict),
        **write_model(model, calibration.preparation),
        "measurements": _write_measurements(calibration),
    }
    return json.dumps(document, allow_nan=False, separators=(",", ":")) + "\n"


def to_packed_text(calibration: Calibration) -> str:
    """Compressed and without the measurements, to travel in a circuit's metadata as a prior."""
    text = to_text(replace(calibration, moments=None))
    return base64.b64encode(zlib.compress(text.encode())).decode()


def from_packed_text(packed: str) -> Calibration:
    name = "The prior that these circuits carry"
    try:
        text = zlib.decompressobj().decompress(base64.b64decode(packed), MAX_FILE_BYTES).decode()
    except (TypeError, ValueError, zlib.error) as error:
        raise SpamPairsError(f"{name} is damaged ({error}). Download the jobs again.") from error
    return from_document(parse_json(text, name), name)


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
    migrations = _from_version_1, _from_version_2, _from_version_3
    try:
        for migrate in migrations[whole_number(version, "version", 1) - 1 :]:
            document = migrate(document)
        return _read_document(document)
    except _FROM_DAMAGE as error:
        cause = f"the entry {error} is missing" if isinstance(error, KeyError) else str(error)
        raise SpamPairsError(
            f"{name} is damaged: {cause.rstrip('.')}. Restore it, or calibrate again."
        ) from error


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
        "flips": _compact(moments.flip_counts),
        "flip_covariance": covariance[np.triu_indices(moments.size, 1)].tolist(),
        "counts": counts,
        "previous": None if moments.previous is None else _compact(moments.previous),
    }


def _compact(values: Floats) -> list[Any]:
    return values.tolist() if (values % 1).any() else values.astype(np.int64).tolist()


def _read_document(document: Mapping[str, Any]) -> Calibration:
    qubits, measurements = index_list(document["qubits"], "qubits"), document["measurements"]
    estimator = one_of(document["estimator"], "estimator", [*ESTIMATORS, "imported"])
    moments, covariance = (
        (None, None) if measurements is None else _read_measurements(measurements, len(qubits))
    )
    return Calibration(
        *read_model(document),
        estimator,
        _read_verdict(document["verdict"]),
        _read_provenance(document["provenance"], len(qubits)),
        moments,
        covariance,
        optional(document, "refreshed", bool) is True,
    )


def _read_measurements(entry: Mapping[str, Any], size: int) -> tuple[Moments, Floats]:
    states = parse_keys(entry["states"]).as_wide_as(size, "states", "")
    shots = numbers(entry["shots"], "shots", (len(states),), 1e-9, np.inf)
    flip_counts = numbers(entry["flips"], "flips", states.shape, 0, shots[:, None] * (1 + 1e-9))
    row_of = {state: row for row, state in enumerate(entry["states"])}
    check(len(row_of) == len(states), "states")
    packed = {}
    for state, counts in entry["counts"].items():
        row = row_of[state]
        one = Moments.collect([Circuit(states[row], parse_tally(counts, size))])
        check(
            np.allclose(one.flip_counts[0], flip_counts[row])
            and np.isclose(one.shots[0], shots[row]),
            "counts",
        )
        packed[row] = one.packed[0]
    places = np.triu_indices(size, 1)
    upper = np.zeros((size, size))
    upper[places] = numbers(entry["flip_covariance"], "flip_covariance", places[0].shape, -1, 1)
    previous = entry["previous"]
    if previous is not None:
        previous = numbers(previous, "previous", states.shape, 0, 1 + 1e-9)
    return Moments(states, shots, flip_counts, packed, previous), upper + upper.T


def _read_verdict(entry: Mapping[str, Any]) -> Verdict:
    fields: dict[str, Any] = {}
    for key in ("cross_validated_error", "product_error", "shot_noise", "unexplained_error"):
        fields[key] = optional(entry, key, int | float)
    for key in ("dead_qubits", "inverted_qubits", "noisy_qubits", "unreliable_qubits"):
        fields[key] = index_list(entry[key], key) if entry[key] != [] else ()
    for key in ("missing_states", "problems", "notes"):
        fields[key] = texts(entry[key], key)
    return Verdict(**fields)


def _read_provenance(entry: Mapping[str, Any], size: int) -> Provenance:
    points = entry["coordinates"]
    if points is not None:
        points = tuple(map(tuple, numbers(points, "coordinates", (size, 2), -1e9, 1e9).tolist()))
    listed = entry["init_errors"]
    if listed is not None:
        numbers([0 if each is None else each for each in listed], "init_errors", (size,), 0, 1)
        listed = tuple(None if each is None else float(each) for each in listed)
    return Provenance(
        backend=optional(entry, "backend", str),
        time=optional(entry, "time", str),
        job_ids=texts(entry["job_ids"], "job_ids"),
        shots=optional(entry, "shots", int),
        twirled=optional(entry, "twirled", bool),
        device_qubits=optional(entry, "device_qubits", int),
        coupling=coupling_edges(entry["coupling"]),
        coordinates=points,
        randomizations=optional(entry, "randomizations", int),
        rep_delay=optional(entry, "rep_delay", int | float),
        default_rep_delay=optional(entry, "default_rep_delay", int | float),
        operations=texts(entry["operations"], "operations"),
        init_qubits=optional(entry, "init_qubits", bool) is not False,
        calibration_id=optional(entry, "calibration_id", str),
        init_errors=listed,
        accepts_preparation=optional(entry, "accepts_preparation", bool) is True,
    )


def _from_version_1(document: Mapping[str, Any]) -> dict[str, Any]:
    """Version 2 only adds entries."""
    added = {
        "provenance": dict.fromkeys(["randomizations", "rep_delay", "default_rep_delay"])
        | {"operations": []},
        "verdict": {"unreliable_qubits": []},
        "measurements": {"previous": None},
    }
    migrated = {**document, "clusters": [], "shared_errors": [], "overlap": 0}
    migrated |= dict.fromkeys(["mask_variance", "weak", "preparation"])
    for key, entries in added.items():
        if isinstance(document.get(key), dict):
            migrated[key] = document[key] | entries
    return migrated


def _from_version_2(document: Mapping[str, Any]) -> dict[str, Any]:
    """Version 2 holds every source of uncertainty in the covariance of the two base rates.

    The share of the wrong starts is known, and so is ``shared_errors``, from their ambiguities.
    What a rate's variance then has beyond shot noise is its scatter. The sum stays the same.
    """
    zeros, weak = [[0, 0]] * len(document["qubits"]), document["weak"]
    check(isinstance(document["shared_errors"], list), "shared_errors")
    migrated = {**document, "drift": write_matrix(np.zeros((1, 1))), "pair_deviation": 0}
    migrated |= dict.fromkeys(["scatter", "slope_variances", "slope_deviations", "centres"], zeros)
    migrated["provenance"] = {"init_qubits": True, **document["provenance"]}
    migrated["pair_variances"] = weak and weak["variances"]
    if weak is not None:
        offsets = [[offset] * 2 for offset in weak["offsets"]]
        migrated["weak"] = weak | {
            "spectators": weak["shifts"],
            "slopes": zeros,
            "offsets": offsets,
        }
    model, _ = read_model(_from_version_3(migrated))
    if any(factor.masks[:2].tolist() != [1, 1] for factor in model.flip_factors):
        return migrated

    known = model.uncertainty
    first = np.array([factor.parameters[0] for factor in model.flip_factors])
    starts = known.start_covariances[:, 0, :1]
    rates, shots = model.average_flip_rates(), document["provenance"]["shots"] or np.inf
    beyond = model.rate_errors**2 - 2 * starts - known.start_deviations[:, None] ** 2
    room = known.covariance.diagonal()[first[:, None] + [0, 1]] - starts
    scatter = np.minimum(beyond - 2 * rates * (1 - rates) / shots, room).clip(min=0)
    moved = np.column_stack([np.minimum(starts, starts + room) + scatter, starts])
    places = (first[:, None] + [0, 1, 0]).ravel(), (first[:, None] + [0, 1, 1]).ravel()
    rest = sparse.triu(known.covariance) - sparse.coo_array(
        (moved.ravel(), places), known.drift.shape
    )
    return migrated | {"covariance": write_matrix(rest), "scatter": scatter.tolist()}


def _from_version_3(document: Mapping[str, Any]) -> dict[str, Any]:
    """Version 3 takes every wrong start for a flipped one, and does not say how it is known."""
    size, old = len(document["qubits"]), document["preparation"]
    new = {key: values.tolist() for key, values in asdict(Preparation.none(size)).items()}
    if old is not None:
        errors, variances = (numbers(old[k], k, (size,), 0, 2) for k in ("errors", "variances"))
        check((errors < 0.5).all(), "errors")
        sources = np.select([variances > 0, errors > 0], [Source.TAKEN_AS_FLIPS, Source.GIVEN])
        new |= {key: old[key] for key in ("ambiguities", "memory", "memory_variances")} | {
            "starts": np.outer(errors, [1, 0]).tolist(),
            "covariances": np.multiply.outer(variances, [[1, 0], [0, 0]]).tolist(),
            "sources": sources.tolist(),
        }
    added = {"calibration_id": None, "init_errors": None, "accepts_preparation": False}
    return {
        **document,
        "preparation": new,
        "scatter_deviations": [[0, 0]] * size,
        "provenance": added | document["provenance"],
        "refreshed": bool(document["drift"]["values"]),  # only a refresh allows for drift
    }
