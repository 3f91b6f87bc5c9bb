"""Expectation values on wide registers: a value per shot, looked up block by block.

For a product O = prod_B O_B over blocks, a reading y has the corrected value

    g(y) = prod_B g_B(y)  prod over cut links l of (1 + e_l(y)),      g_B = T_B^-T O_B.

Each g_B is a table over the block's k qubits and its context of c, (2^(k + c),). The correction e_l
is first order in a link between two blocks. See "Blocks" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, cached_property

import numpy as np

from ..bits import Bits, Floats, Ints, Tally, encode
from ..model.factor import Factor
from ..model.weak_effects import WeakEffects
from .blocks import Block, Corrections, Partition, safe_to_divide_by
from .observables import ProductSum, product_diagonal
from .weak_correction import weak_factor

_CHUNK = 1 << 15  # shots at once; it bounds the memory


class _Part:
    """An observable O of one block, as the function g = T^-T O of its readings and context."""

    def __init__(self, block: Block, diagonal: Floats) -> None:
        self.block = block
        self._diagonal = diagonal
        self._by_context = safe_to_divide_by(diagonal @ block.inverse)
        self.values = self._by_context.ravel()
        self.by_value = np.zeros(len(self.values))
        """The derivative of the mean by each of the values."""
        self.misreading = cache(self._misreading)
        self.slopes = cache(self._slopes)

    @cached_property
    def flip_effects(self) -> dict[int, Floats]:
        """Per qubit that O acts on, the relative change of g if its reading is flipped."""
        cells, states = np.arange(len(self.values)), np.arange(len(self._diagonal))
        return {
            qubit: self.values[cells ^ 1 << bit] / self.values - 1
            for bit, qubit in enumerate(self.block.qubits)
            if (self._diagonal != self._diagonal[states ^ 1 << bit]).any()
        }

    @cached_property
    def context_effects(self) -> list[Floats]:
        """Per context qubit, the relative change of g if it was prepared other than as read."""
        cells, first = np.arange(len(self.values)), len(self.block.qubits)
        bits = range(first, first + len(self.block.context))
        return [self.values[cells ^ 1 << bit] / self.values - 1 for bit in bits]

    def _misreading(self, qubit: int) -> Floats:
        """The share of g that comes from states in which the qubit differs from its reading."""
        bit = self.block.bit(qubit)
        return (self._diagonal @ (self.block.inverse * (bit[:, None] != bit))).ravel() / self.values

    def _slopes(self, qubit: int) -> list[Floats]:
        """Minus the relative change of g with the qubit's flip rate from 0, and from 1."""
        by_state = self._by_context[:, None] @ self.block.slope([qubit])
        return [
            (by_state * (self.block.bit(qubit) == value) @ self.block.inverse).ravel() / self.values
            for value in (0, 1)
        ]

    def sensitivity(self) -> Floats:
        """The derivative of the mean by each entry of the block's forward matrix."""
        prepared = self.block.inverse @ self.by_value.reshape(*self._by_context.shape, 1)
        return -self._by_context[:, :, None] * prepared.swapaxes(1, 2)


class LocalExpectation:
    """One evaluation of one observable."""

    def __init__(
        self, partition: Partition, weak: WeakEffects | None, observable: ProductSum
    ) -> None:
        self._partition, self._weak = partition, weak
        self._weak_gradient = np.zeros((partition.model.size,) * 2)
        self._parts: dict[tuple[Block, bytes], _Part] = {}
        self._terms: list[tuple[float, dict[Block, _Part]]] = []
        self._constant = 0.0
        self._pair_gradients = {pair: np.zeros(len(pair.table)) for pair in partition.cut_pairs}
        self.cut_error = 0.0
        self.scale = float(np.abs(observable.coefficients).sum())

        within_block: dict[Block, Floats] = {}
        error_of = cache(partition.cut_error)
        for row, value in zip(observable.operators, observable.coefficients.tolist(), strict=True):
            blocks = tuple(
                dict.fromkeys(partition.block_of[q] for q in np.flatnonzero(row).tolist())
            )
            self.cut_error += abs(value) * error_of(blocks)
            if not blocks:
                self._constant += value
            elif len(blocks) == 1:
                diagonal = value * product_diagonal(row[list(blocks[0].qubits)])
                within_block[blocks[0]] = within_block.get(blocks[0], 0) + diagonal
            else:
                self._terms.append((value, {b: self._part(b, row[list(b.qubits)]) for b in blocks}))
        for block, diagonal in within_block.items():
            self._parts[block, b""] = _Part(block, diagonal)
            self._terms.append((1.0, {block: self._parts[block, b""]}))

    def evaluate(self, tally: Tally) -> tuple[Floats, Floats]:
        """The corrected value of each row of the tally, and the gradient of their mean."""
        weights = tally.counts / tally.total
        per_shot = np.concatenate(
            [
                self._per_shot(tally.bits[start : start + _CHUNK], weights[start : start + _CHUNK])
                for start in range(0, len(weights), _CHUNK)
            ]
        )
        return per_shot + self._constant, self._partition.model.gradient(
            self._gradients(), self._weak_gradient
        )

    def _part(self, block: Block, operators: Bits) -> _Part:
        key = block, operators.tobytes()
        if key not in self._parts:
            self._parts[key] = _Part(block, product_diagonal(operators))
        return self._parts[key]

    def _per_shot(self, bits: Bits, weights: Floats) -> Floats:
        bits = np.asfortranarray(bits)
        codes = cache(lambda qubits: encode(bits, qubits))
        total = np.zeros(len(bits))
        shifts = np.ascontiguousarray(self._weak.rate_shifts(bits).T) if self._weak else None
        for coefficient, parts in self._terms:
            cells = {block: codes(block.qubits + block.context) for block in parts}
            values = {block: part.values.take(cells[block]) for block, part in parts.items()}
            term = np.full(len(bits), coefficient)
            for value in values.values():
                term *= value
            corrections = self._cut_corrections(parts, codes, term, weights)
            factor, scaling = corrections.factor, corrections.small
            effects = (
                [(q, e, cells[b]) for b in parts for q, e in parts[b].flip_effects.items()]
                if self._weak
                else []
            )
            if self._weak is not None and shifts is not None and effects:
                qubits = [qubit for qubit, _, _ in effects]
                changes = np.array([effect.take(cell) for _, effect, cell in effects])
                whole, scale = weak_factor(self._weak, qubits, changes, shifts[qubits])
                factor, scaling = factor * whole, scaling * scale
                self._weak_gradient[np.ix_(qubits, qubits)] -= (
                    changes * (term * weights * scaling)
                ) @ changes.T
            total += term * factor
            # A large correction does not scale with the value that it replaces.
            term *= weights * scaling
            for block, part in parts.items():
                part.by_value += np.bincount(cells[block], term, len(part.values)) / part.values
        return total

    def _cut_corrections(
        self,
        parts: dict[Block, _Part],
        codes: Callable[[tuple[int, ...]], Ints],
        uncorrected: Floats,
        weights: Floats,
    ) -> Corrections:
        def look_up(table: Floats, block: Block) -> Floats:
            return table.take(codes(block.qubits + block.context))

        block_of = self._partition.block_of
        corrections = Corrections()
        for block, part in parts.items():
            for spectator, effect in zip(block.context, part.context_effects, strict=True):
                home = block_of[spectator]
                other = parts.get(home) or self._part(home, np.zeros(len(home.qubits), np.uint8))
                corrections.add(look_up(effect, block) * look_up(other.misreading(spectator), home))
        for pair, gradient in self._pair_gradients.items():
            if any(block_of[qubit] not in parts for qubit in pair.targets):
                continue
            first, second = (
                [look_up(slope, block_of[qubit]) for slope in parts[block_of[qubit]].slopes(qubit)]
                for qubit in pair.targets
            )
            rest, shares = codes(pair.spectators), uncorrected * weights
            relative = np.zeros(len(weights))
            for cell in range(4):
                slope = first[cell & 1] * second[cell >> 1]
                relative -= pair.table[cell::4].take(rest) * slope
                gradient[cell::4] -= np.bincount(rest, shares * slope, len(gradient) // 4)
            corrections.add(relative)
        return corrections

    def _gradients(self) -> Iterator[tuple[Factor, Floats]]:
        sensitivities: dict[Block, Floats] = {}
        for part in self._parts.values():
            if part.by_value.any():
                sensitivities[part.block] = sensitivities.get(part.block, 0) + part.sensitivity()
        for block, sensitivity in sensitivities.items():
            for factor in block.factors:
                by_state = (sensitivity * block.slope(factor.targets)).sum(axis=1).ravel()
                cells = encode(block.states, factor.scope)
                yield factor, np.bincount(cells, by_state, len(factor.table))
        yield from self._pair_gradients.items()
