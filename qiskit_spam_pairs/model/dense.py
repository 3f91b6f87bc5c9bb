"""The model's assignment matrix T, written out, and the paper's norms of its errors.

A column is built one qubit at a time. A set S with cumulant k then enters as
v <- v + k (v summed over S) (x) prod_{i in S} (2 f_i - 1). See "The model" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..bits import Bits, Floats, all_states
from ..errors import SpamPairsError
from .factor import Factor
from .readout_model import ReadoutModel

MAX_DENSE_QUBITS = 14  # 2 GiB
_CHUNK_ENTRIES = 1 << 17  # so that a batch of columns stays in the processor's cache
_WEAK_COLUMNS = 128  # at once; it bounds the memory beside the matrix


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
    matrix = columns(
        model, range(model.size), model.joints + model.implied_triples, all_states(model.size)
    )
    if model.weak is not None:
        for start in range(0, len(matrix), _WEAK_COLUMNS):
            chunk = slice(start, start + _WEAK_COLUMNS)
            matrix[:, chunk] = model.weak.apply(matrix[:, chunk])
    return matrix


def columns(
    model: ReadoutModel, read: Sequence[int], joints: Sequence[Factor], states: Bits
) -> Floats:
    """The distribution of the readings of the qubits ``read``, for each of S states: (2^k, S)."""
    place = {qubit: bit for bit, qubit in enumerate(read)}
    reads_one = np.array(
        [abs(states[:, qubit] - model.flip_factors[qubit].at(states)) for qubit in read]
    )
    fields = np.stack([1 - reads_one, reads_one], axis=1)
    links = {}
    for joint in joints:
        # The sign that the term has where all of its qubits read 0.
        signs = (2.0 * states[:, joint.targets] - 1).prod(axis=1)
        links[tuple(sorted(place[qubit] for qubit in joint.targets))] = joint.at(states) * signs

    expand = _first_order if model.first_order and len(joints) > 1 else _all_orders
    matrix = np.empty((1 << len(read), len(states)))
    step = max(32, _CHUNK_ENTRIES >> len(read))
    for start in range(0, len(states), step):
        chunk = slice(start, start + step)
        matrix[:, chunk] = expand(fields[..., chunk], {at: c[chunk] for at, c in links.items()})
    return matrix


def _first_order(fields: Floats, links: dict[tuple[int, ...], Floats]) -> Floats:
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


def _all_orders(fields: Floats, links: dict[tuple[int, ...], Floats]) -> Floats:
    """Apply each set in turn. Terms of overlapping sets cancel, and disjoint ones multiply."""
    count = fields.shape[2]
    total = np.ones((1, count))
    for qubit, field in enumerate(fields[:, :, None]):
        total = (total * field).reshape(-1, count)
        for bits, cumulant in links.items():
            if bits[-1] == qubit:
                _add_term(total, bits, cumulant)
    return total


def _add_term(total: Floats, bits: tuple[int, ...], cumulant: Floats) -> None:
    """``total`` is (2^k, S), and the last of ``bits`` is its highest."""
    gaps = np.diff([-1, *bits])[::-1] - 1
    view = total.reshape(*(size for gap in gaps.tolist() for size in (2, 1 << gap)), -1)
    shift = view.sum(axis=tuple(range(0, 2 * len(bits), 2))) * cumulant
    for outcome in np.ndindex((2,) * len(bits)):
        part = view[tuple(index for bit in outcome for index in (bit, slice(None)))]
        (np.subtract if sum(outcome) % 2 else np.add)(part, shift, out=part)


def scaled_frobenius_norm(matrix: ArrayLike) -> float:
    """The root of the mean squared length of the columns: ||A||_F / sqrt(dim A) if A is square."""
    array = _as_matrix(matrix)
    return float(np.linalg.norm(array) / np.sqrt(array.shape[1]))


def max_norm(matrix: ArrayLike) -> float:
    """The largest magnitude of any entry."""
    return float(np.abs(_as_matrix(matrix)).max())


def _as_matrix(matrix: ArrayLike) -> Floats:
    array = np.asarray(matrix)
    if array.ndim != 2 or not array.size:
        raise SpamPairsError(f"Expected a matrix, but got an array of shape {array.shape}.")
    return array
