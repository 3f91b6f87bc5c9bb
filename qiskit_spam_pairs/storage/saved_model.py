"""The entries of a saved calibration that hold its model. docs/file-format.md describes each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..arguments import index_list
from ..bits import Floats
from ..model.factor import MAX_CLUSTER, MAX_SCOPE, Factor, Terms
from ..model.preparation import Preparation, Source, with_uncertainty_of
from ..model.readout_model import ReadoutModel
from ..model.uncertainty import tidy
from ..model.weak_effects import WeakEffects
from .json_files import check, integers, numbers

_MAX_CELLS = 1 << 25
_TARGETS = {"flips": [1], "pairs": [2], "clusters": range(3, MAX_CLUSTER + 1)}
# The entries of the uncertainty that hold two numbers for each qubit, and the most they can be.
_SOURCES = {
    "scatter": 1,
    "scatter_deviations": 1,
    "slope_variances": 1,
    "slope_deviations": 1,
    "centres": np.inf,
}
_PREPARATION_RANGES = {"ambiguities": (0, 2), "memory_variances": (0, 2), "sources": (0, np.inf)}


def write_model(model: ReadoutModel, preparation: Preparation) -> dict[str, Any]:
    known, pairs = model.uncertainty, model.uncertainty.pair_variances
    factors = {"flips": model.flip_factors, "pairs": model.pairs, "clusters": model.clusters}
    return {
        **{key: [_write_factor(model, each) for each in kind] for key, kind in factors.items()},
        "weak": model.weak and _write_weak(model.weak),
        "overlap": model.overlap,
        "preparation": {key: values.tolist() for key, values in asdict(preparation).items()},
        "covariance": write_matrix(sparse.triu(known.covariance)),
        "drift": write_matrix(sparse.triu(known.drift)),
        **{key: getattr(known, key).tolist() for key in _SOURCES},
        "pair_variances": None if pairs is None else write_matrix(pairs),
        "pair_deviation": known.pair_deviation,
        "mask_variance": None if known.mask_variance is None else known.mask_variance.tolist(),
    }


def read_model(document: Mapping[str, Any]) -> tuple[ReadoutModel, Preparation]:
    qubits = index_list(document["qubits"], "qubits")
    first_order = document["estimator"] == "filtered"
    size, index_of = len(qubits), {qubit: index for index, qubit in enumerate(qubits)}
    flip_terms, pairs, clusters = (
        [_read_terms(entry, index_of, counts) for entry in document[key]]
        for key, counts in _TARGETS.items()
    )
    terms = flip_terms + pairs + clusters
    check([entry.targets for entry in flip_terms] == [(index,) for index in range(size)], "flips")
    check(len({frozenset(entry.targets) for entry in terms}) == len(terms), "pairs")
    check(
        sum(1 << len(each.targets + each.spectators) for each in terms) <= _MAX_CELLS, "spectators"
    )
    check(not (first_order and clusters), "clusters")

    count = sum(len(entry.masks) for entry in terms)
    covariance, drift = (_read_covariance(document, key, count) for key in ("covariance", "drift"))
    masks, weak, pairs = document["mask_variance"], document["weak"], document["pair_variances"]
    model = replace(
        ReadoutModel.from_terms(qubits, terms, covariance, first_order=first_order),
        overlap=float(numbers(document["overlap"], "overlap", (), 0, 1)),
        weak=None if weak is None else _read_weak(weak, size),
    ).with_uncertainty(
        drift=tidy(drift),
        pair_variances=None
        if pairs is None
        else _read_matrix(pairs, "pair_variances", size, 0, 1).toarray(),
        pair_deviation=float(numbers(document["pair_deviation"], "pair_deviation", (), 0, np.inf)),
        mask_variance=None if masks is None else numbers(masks, "mask_variance", (size,), 0, 1),
        **{key: numbers(document[key], key, (size, 2), 0, most) for key, most in _SOURCES.items()},
    )
    preparation = _read_preparation(document["preparation"], size)
    return with_uncertainty_of(model, preparation), preparation


def _read_covariance(document: Mapping[str, Any], key: str, count: int) -> sparse.coo_array:
    upper = _read_matrix(document[key], key, count, -1, 1e6)
    check((upper.row <= upper.col).all() and (upper.diagonal() >= 0).all(), key)
    return upper


def _read_preparation(entry: Mapping[str, Any], size: int) -> Preparation:
    fields: dict[str, Any] = {
        key: numbers(entry[key], key, values.shape, *_PREPARATION_RANGES.get(key, (-2, 2)))
        for key, values in asdict(Preparation.none(size)).items()
    }
    fields["sources"] = integers(entry["sources"], "sources", len(Source))
    preparation = Preparation(**fields)
    check((np.abs(preparation.by_prepared_bit) < 0.5).all(), "starts")
    check((preparation.covariances.diagonal(0, 1, 2) >= 0).all(), "covariances")
    return preparation


def _write_factor(model: ReadoutModel, factor: Factor) -> dict[str, Any]:
    return {
        "qubits": [model.qubits[index] for index in factor.targets],
        "spectators": [model.qubits[index] for index in factor.spectators],
        "masks": factor.masks.tolist(),
        "patterns": factor.patterns.tolist(),
        "coefficients": model.coefficients[factor.parameters].tolist(),
    }


def _read_terms(entry: Mapping[str, Any], index_of: Mapping[int, int], counts: Any) -> Terms:
    scope = index_list([*entry["qubits"], *entry["spectators"]], "spectators")
    targets = len(entry["qubits"])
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
        "joint": write_matrix(np.triu(weak.joint)),
        "spectators": write_matrix(weak.spectators),
        "slopes": weak.slopes.tolist(),
        "offsets": weak.offsets.tolist(),
    }


def _read_weak(entry: Mapping[str, Any], size: int) -> WeakEffects:
    joint, spectators = (
        _read_matrix(entry[key], key, size, -1, 1).toarray() for key in ("joint", "spectators")
    )
    check(not (np.tril(joint).any() or spectators.diagonal().any()), "weak")
    slopes, offsets = (numbers(entry[key], key, (size, 2), -1, 1) for key in ("slopes", "offsets"))
    return WeakEffects(joint + joint.T, spectators, slopes, offsets)


def write_matrix(matrix: Floats | sparse.sparray) -> dict[str, Any]:
    entries = sparse.coo_array(matrix)
    return {
        "rows": entries.row.tolist(),
        "columns": entries.col.tolist(),
        "values": entries.data.tolist(),
    }


def _read_matrix(
    entry: Mapping[str, Any], key: str, size: int, low: float, high: float
) -> sparse.coo_array:
    rows, columns = (integers(entry[name], name, size) for name in ("rows", "columns"))
    values = numbers(entry["values"], key, rows.shape, low, high)
    return sparse.coo_array((values, (rows, columns)), shape=(size, size))
