"""The entries of a saved calibration that hold its model. docs/storage.md describes each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..bits import Floats
from ..inputs.arguments import index_list
from ..model.factor import MAX_CLUSTER, MAX_SCOPE, Factor, Terms
from ..model.preparation import Preparation
from ..model.readout_model import ReadoutModel
from ..model.weak_effects import WeakEffects
from .checks import check, integers, numbers

_MAX_CELLS = 1 << 25
_TARGETS = {"flips": [1], "pairs": [2], "clusters": range(3, MAX_CLUSTER + 1)}


def write_model(model: ReadoutModel, preparation: Preparation) -> dict[str, Any]:
    return {
        **{key: [_write_factor(model, each) for each in getattr(model, key)] for key in _TARGETS},
        "covariance": _write_matrix(sparse.triu(model.covariance)),
        "shared_errors": [error.tolist() for error in model.shared],
        "mask_variance": None if model.mask_variance is None else model.mask_variance.tolist(),
        "weak": model.weak and _write_weak(model.weak),
        "overlap": model.overlap,
        "preparation": {key: values.tolist() for key, values in asdict(preparation).items()},
    }


def read_model(
    document: Mapping[str, Any], qubits: Sequence[int], first_order: bool
) -> ReadoutModel:
    size, index_of = len(qubits), {qubit: index for index, qubit in enumerate(qubits)}
    flips, pairs, clusters = (
        [_read_terms(entry, index_of, counts) for entry in document[key]]
        for key, counts in _TARGETS.items()
    )
    terms = flips + pairs + clusters
    check([entry.targets for entry in flips] == [(index,) for index in range(size)], "flips")
    check(len({frozenset(entry.targets) for entry in terms}) == len(terms), "pairs")
    check(
        sum(1 << len(each.targets + each.spectators) for each in terms) <= _MAX_CELLS, "spectators"
    )
    check(not (first_order and clusters), "clusters")

    count = sum(len(entry.masks) for entry in terms)
    upper = _read_matrix(document["covariance"], "covariance", count, 1e6)
    check((upper.row <= upper.col).all() and (upper.diagonal() >= 0).all(), "covariance")
    covariance = upper + sparse.triu(upper, 1).T
    masks, weak = document["mask_variance"], document["weak"]
    check(isinstance(document["shared_errors"], list), "shared_errors")
    return replace(
        ReadoutModel.from_terms(qubits, terms, covariance, first_order=first_order),
        shared=tuple(
            numbers(e, "shared_errors", (count,), -1, 1) for e in document["shared_errors"]
        ),
        mask_variance=None if masks is None else numbers(masks, "mask_variance", (size,), 0, 1),
        overlap=float(numbers(document["overlap"], "overlap", (), 0, 1)),
        weak=None if weak is None else _read_weak(weak, size),
    )


def read_preparation(entry: Mapping[str, Any] | None, size: int) -> Preparation:
    none = Preparation.none(size)
    if entry is None:
        return none
    fields = {
        key: numbers(entry[key], key, values.shape, -2 if key == "memory" else 0, 2)
        for key, values in asdict(none).items()
    }
    check((fields["errors"] < 0.5).all(), "errors")
    return Preparation(**fields)


def _write_factor(model: ReadoutModel, factor: Factor) -> dict[str, Any]:
    return {
        "qubits": [model.qubits[index] for index in factor.targets],
        "spectators": [model.qubits[index] for index in factor.spectators],
        "masks": factor.masks.tolist(),
        "patterns": factor.patterns.tolist(),
        "coefficients": model.coefficients[factor.parameters].tolist(),
    }


def _read_terms(entry: Mapping[str, Any], index_of: Mapping[int, int], counts: Any) -> Terms:
    scope, targets = (
        index_list([*entry["qubits"], *entry["spectators"]], "spectators"),
        len(entry["qubits"]),
    )
    check(targets in counts and set(scope) <= set(index_of), "qubits")
    check(len(scope) <= MAX_SCOPE, "spectators")
    masks, patterns = (integers(entry[key], key, 1 << len(scope)) for key in ("masks", "patterns"))
    check(
        len(masks) and masks.shape == patterns.shape and not (patterns & ~masks).any(), "patterns"
    )
    coefficients = numbers(entry["coefficients"], "coefficients", masks.shape, -1e3, 1e3)
    indices = tuple(index_of[qubit] for qubit in scope)
    return Terms(indices[:targets], indices[targets:], masks, patterns, coefficients)


def _write_weak(weak: WeakEffects) -> dict[str, Any]:
    return {
        "joint": _write_matrix(np.triu(weak.joint)),
        "variances": _write_matrix(weak.variances),
        "shifts": _write_matrix(weak.shifts),
        "offsets": weak.offsets.tolist(),
    }


def _read_weak(entry: Mapping[str, Any], size: int) -> WeakEffects:
    joint, variances, shifts = (
        _read_matrix(entry[key], key, size, 1).toarray() for key in ("joint", "variances", "shifts")
    )
    check(not (np.tril(joint).any() or shifts.diagonal().any() or (variances < 0).any()), "weak")
    return WeakEffects(
        joint + joint.T, shifts, numbers(entry["offsets"], "offsets", (size,), -1, 1), variances
    )


def _write_matrix(matrix: Floats | sparse.sparray) -> dict[str, Any]:
    entries = sparse.coo_array(matrix)
    return {
        "rows": entries.row.tolist(),
        "columns": entries.col.tolist(),
        "values": entries.data.tolist(),
    }


def _read_matrix(entry: Mapping[str, Any], key: str, size: int, largest: float) -> sparse.coo_array:
    rows, columns = (integers(entry[name], name, size) for name in ("rows", "columns"))
    values = numbers(entry["values"], key, rows.shape, -1, largest)
    return sparse.coo_array((values, (rows, columns)), shape=(size, size))
