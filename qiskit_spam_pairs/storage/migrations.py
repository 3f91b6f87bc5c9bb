"""From each earlier version of the saved format to the next. docs/file-format.md lists the changes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from ..model.preparation import Preparation, Source
from .checks import check, numbers
from .saved_model import read_model, write_matrix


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

    first, known = (
        np.array([factor.parameters[0] for factor in model.flip_factors]),
        model.uncertainty,
    )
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
        "provenance": added | document["provenance"],
        "refreshed": bool(document["drift"]["values"]),  # only a refresh allows for drift
    }


MIGRATIONS = _from_version_1, _from_version_2, _from_version_3
