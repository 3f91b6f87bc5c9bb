"""Read a ``post_select`` argument."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit

from ..arguments import index_list
from ..bits import Bits, Floats, to_strings
from ..errors import SpamPairsError, listing
from ..mitigation.request.observables import PROJECTOR_ON_ZERO, DiagonalFunction, ProductSum
from .counts import parse_keys


def read_post_selection(
    post_select: Any, circuit: QuantumCircuit, chosen: Sequence[int], returned: Sequence[int]
) -> tuple[list[int], list[int], ProductSum | DiagonalFunction]:
    """The clbits that it looks at; the ``chosen`` ones and then those; and a projector on them."""
    if callable(post_select):
        clbits = list(dict.fromkeys([*chosen, *returned]))
        return (
            list(returned),
            clbits,
            _from_function(post_select, [clbits.index(c) for c in returned]),
        )
    if not isinstance(post_select, Mapping):
        raise SpamPairsError(
            "`post_select` must map clbits to their wanted values, as in {0: 1}, or be a function "
            "of the bit string."
        )
    wanted: dict[int, int] = {}
    for key, value in post_select.items():
        named = clbits_named(key, circuit)
        value = int(value) if isinstance(value, bool | np.bool_) else value
        bits = parse_keys([value]).as_wide_as(len(named), "values in `post_select`", "")[0]
        wanted.update(zip(named, bits.tolist(), strict=True))
    unknown = sorted(set(wanted) - set(returned))
    if unknown:
        raise SpamPairsError(
            f"`post_select` names clbit {listing(unknown)}, but the result has {listing(returned)}."
        )
    clbits = list(dict.fromkeys([*chosen, *wanted]))
    operators = [PROJECTOR_ON_ZERO + wanted[clbit] if clbit in wanted else 0 for clbit in clbits]
    return list(wanted), clbits, ProductSum(np.array([operators], dtype=np.uint8), np.ones(1))


def clbits_named(key: Any, circuit: QuantumCircuit) -> list[int]:
    """A clbit, its number, a register, or a register's name."""
    if isinstance(key, Clbit):
        if key not in circuit.clbits:
            raise SpamPairsError(f"{key!r} is not a clbit of this circuit.")
        return [circuit.find_bit(key).index]
    registers = {register.name: register for register in circuit.cregs}
    name = getattr(key, "name", key)
    if not isinstance(name, str) or (name.isdecimal() and name not in registers):
        return list(index_list([int(name) if isinstance(name, str) else key], "clbits"))
    if name not in registers:
        raise SpamPairsError(f"No register is named {name!r}. Choose from {listing(registers)}.")
    return [circuit.find_bit(bit).index for bit in registers[name]]


def _from_function(function: Any, columns: Sequence[int]) -> DiagonalFunction:
    def keeps(strings: Bits) -> Floats:
        try:
            answers = [function(text) for text in to_strings(strings[:, columns])]
        except Exception as error:
            raise SpamPairsError(
                f"The function in `post_select` failed: {error!r}. It must take a bit string such "
                "as '01', with clbit 0 rightmost, and return True or False."
            ) from error
        if not all(answer in (True, False) for answer in answers):
            raise SpamPairsError("The function in `post_select` must return True or False.")
        return np.array(answers, dtype=float)

    return keeps
