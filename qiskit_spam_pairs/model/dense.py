"""The model's assignment matrix, written out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..bits import Bits, Floats, all_states
from ..errors import SpamPairsError
from .factor import Factor
from .readout_model import ReadoutModel

MAX_DENSE_QUBITS = 14
_CHUNK_ENTRIES = 1 << 17


def require_dense_size(size: int) -> None:
    if size > MAX_DENSE_QUBITS:
        raise SpamPairsError(
            f"A dense matrix on {size} qubits has 4^{size} entries; the limit is "
            f"{MAX_DENSE_QUBITS} qubits (2 GiB). Pass fewer `qubits`, or use quasi_probabilities "
            "or expectation_value, which build no such matrix."
        )


def dense_matrix(model: ReadoutModel) -> Floats:
    """Indexed [measured, prepared]."""
    require_dense_size(model.size)
    return columns(model, range(model.size), model.pairs, all_states(model.size))


def columns(
    model: ReadoutModel, read: Sequence[int], pairs: Sequence[Factor], states: Bits
) -> Floats:
    """The distribution of the readings of the qubits ``read``, one column per prepared state."""
    place = {qubit: bit for bit, qubit in enumerate(read)}
    reads_one = np.array([abs(states[:, qubit] - model.flips[qubit].at(states)) for qubit in read])
    fields = np.stack([1 - reads_one, reads_one], axis=1)
    links = {}
    for pair in pairs:
        first, second = pair.targets
        low, high = sorted([place[first], place[second]])
        links[low, high] = pair.at(states) * (1 - 2.0 * (states[:, first] ^ states[:, second]))

    expand = _first_order if model.first_order and len(pairs) > 1 else _all_orders
    matrix = np.empty((1 << len(read), len(states)))
    step = max(32, _CHUNK_ENTRIES >> len(read))
    for start in range(0, len(states), step):
        chunk = slice(start, start + step)
        matrix[:, chunk] = expand(fields[..., chunk], {at: c[chunk] for at, c in links.items()})
    return matrix


def _first_order(fields: Floats, links: dict[tuple[int, int], Floats]) -> Floats:
    """T_mean + T_pair in O(2^n) per column, adding one qubit at a time.

    ``open_pairs[j]`` sums the pair terms that have one end among the qubits added so far and
    the other on the j-th qubit still to come.
    """
    size, _, count = fields.shape
    covariances = np.zeros((size, size, count))
    for place, values in links.items():
        covariances[place] = values
    product = total = np.ones((1, count))
    open_pairs = np.zeros((size, 1, count))
    for qubit, field in enumerate(fields[:, :, None]):
        total = total * field
        total[0] += open_pairs[0]
        total[1] -= open_pairs[0]
        total = total.reshape(-1, count)
        if qubit == size - 1:
            break
        opened = covariances[qubit, qubit + 1 :, None] * product
        open_pairs = open_pairs[1:, None] * field
        open_pairs[:, 0] += opened
        open_pairs[:, 1] -= opened
        open_pairs = open_pairs.reshape(len(opened), -1, count)
        if qubit < size - 2:
            product = (product * field).reshape(-1, count)
    return total


def _all_orders(fields: Floats, links: dict[tuple[int, int], Floats]) -> Floats:
    """Apply each pair in turn. Terms of overlapping pairs cancel, and disjoint ones multiply."""
    count = fields.shape[2]
    total = np.ones((1, count))
    for qubit, field in enumerate(fields[:, :, None]):
        total = (total * field).reshape(-1, count)
        for (low, high), covariance in links.items():
            if high == qubit:
                view = total.reshape(2, -1, 2, 1 << low, count)
                shift = view.sum(axis=(0, 2)) * covariance
                view[0, :, 0] += shift
                view[1, :, 1] += shift
                view[0, :, 1] -= shift
                view[1, :, 0] -= shift
    return total
