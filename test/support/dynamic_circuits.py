"""Random dynamic circuits, each with an exact simulation that never looks at the circuit.

A state maps the classical data, five clbits and then a variable, to the density matrix of that
branch. Every step writes itself into the circuit and returns what it does to a state.
"""

from collections import defaultdict
from functools import cache, reduce

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import IfElseOp, Parameter
from qiskit.circuit.classical import expr
from qiskit_aer import AerSimulator

SIZE = 3
COPY, LOG, VARIABLE = 2, [3, 4], 5
PAULIS = {"I": np.eye(2), "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
ON_VALUE = np.diag([1, 0]), np.diag([0, 1])


def on(qubit, matrix):
    return np.kron(np.kron(np.eye(2 ** (SIZE - 1 - qubit)), matrix), np.eye(2**qubit))


def written(data, place, value):
    return (*data[:place], int(value), *data[place + 1 :])


def merged(branches):
    state = defaultdict(int)
    for data, rho in branches:
        if rho.trace().real > 1e-10:
            state[data] += rho
    return state


def channel(*operators):
    return lambda state: {d: sum(k @ r @ k.conj().T for k in operators) for d, r in state.items()}


def in_turn(*steps):
    return lambda state: reduce(lambda so_far, step: step(so_far), steps, state)


def nothing(state):
    return state


def chosen_by(value_of, *steps):
    def step(state):
        parts = (steps[value_of(data)]({data: rho}) for data, rho in state.items())
        return merged(branch for part in parts for branch in part.items())

    return step


def stored(place, value_of):
    return lambda state: merged((written(d, place, value_of(d)), r) for d, r in state.items())


class Device(AerSimulator):
    """Aer cannot branch on a variable, so it is given what was last stored there."""

    def run(self, circuits, **options):
        return super().run(list(map(self._without_variables, circuits)), **options)

    @staticmethod
    def _without_variables(circuit):
        plain, held = QuantumCircuit(*circuit.qregs, *circuit.cregs, metadata=circuit.metadata), {}
        for step in circuit.data:
            operation = step.operation
            if step.name == "store" and operation.lvalue.standalone:
                held[operation.lvalue] = operation.rvalue
            elif step.name == "if_else" and getattr(operation.condition, "standalone", False):
                branch = IfElseOp(held[operation.condition], *operation.blocks)
                plain.append(step.replace(operation=branch))
            else:
                plain.append(step)
        return plain


class RandomProgram:
    """Its ``circuit`` has one parameter and leaves the qubits unread. "log" steers nothing."""

    KINDS = (
        *("by_clbit", "by_register", "by_expression", "by_switch", "by_store", "by_variable"),
        *("by_while", "by_break", "by_earlier_pass", "by_nested_reading", "reused_qubit"),
    )

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        registers = map(ClassicalRegister, (2, 1, 2), ("flags", "copy", "log"))
        self.circuit = QuantumCircuit(QuantumRegister(SIZE), *registers)
        self.circuit.ry(Parameter("angle"), 0)
        # Consecutive seeds go through all kinds.
        kinds = [self.KINDS[seed % len(self.KINDS)], *self.rng.choice(self.KINDS, 2)]
        steps = [self.turn(1), self.turn(2), self.cx(0, 1), self.reused_qubit()]
        for kind in reversed(kinds):
            steps += [self.cx(*self.qubits()[:2]), getattr(self, kind)()]
        self._run, self.state = in_turn(*steps), cache(self._state)

    def _state(self, angle):
        start = np.zeros(2**SIZE, complex)
        start[:2] = np.cos(angle / 2), np.sin(angle / 2)
        return self._run({(0,) * 6: np.outer(start, start)})

    def mean(self, angle, label):
        operator = reduce(np.kron, [PAULIS[letter] for letter in label])
        return np.trace(operator @ sum(self.state(angle).values())).real

    def chances(self, angle):
        """Of each value of the five clbits and then the qubits, (256,)."""
        chances = np.zeros((2**SIZE, 32))
        for data, rho in self.state(angle).items():
            chances[:, np.dot(data[:5], 1 << np.arange(5))] += rho.diagonal().real
        return chances.ravel()

    def qubits(self):
        return self.rng.permutation(SIZE).tolist()

    def turn(self, qubit):
        angle, axis = self.rng.uniform(1, 2.2), self.rng.choice(["X", "Y"])
        (self.circuit.rx if axis == "X" else self.circuit.ry)(angle, qubit)
        matrix = np.cos(angle / 2) * np.eye(2) - 1j * np.sin(angle / 2) * np.array(PAULIS[axis])
        return channel(on(qubit, matrix))

    def cx(self, control, target):
        self.circuit.cx(control, target)
        flip = on(control, ON_VALUE[1]) @ on(target, PAULIS["X"])
        return channel(on(control, ON_VALUE[0]) + flip)

    def reset(self, qubit):
        self.circuit.reset(qubit)
        return channel(on(qubit, ON_VALUE[0]), on(qubit, [[0, 1], [0, 0]]))

    def read(self, qubit, clbit):
        self.circuit.measure(qubit, clbit)
        projectors = list(enumerate(on(qubit, each) for each in ON_VALUE))
        return lambda state: merged(
            (written(data, clbit, value), p @ rho @ p)
            for data, rho in state.items()
            for value, p in projectors
        )

    def steer(self, condition, value_of, qubit):
        with self.circuit.if_test(condition) as otherwise:
            then = self.turn(qubit)
        with otherwise:
            other = self.reset(qubit) if self.rng.random() < 0.3 else nothing
        return chosen_by(value_of, other, then)

    def by_clbit(self):
        a, b, _ = self.qubits()
        return in_turn(self.read(a, 0), self.steer((0, 1), lambda d: d[0], b))

    def by_register(self):
        (a, b, c), flags = self.qubits(), self.circuit.cregs[0]
        reads = self.read(a, 0), self.read(b, 1)
        return in_turn(*reads, self.steer((flags, 2), lambda d: d[:2] == (0, 1), c))

    def by_expression(self):
        a, b, c = self.qubits()
        reads, differ = (self.read(a, 0), self.read(b, 1)), expr.bit_xor(*self.circuit.cregs[0])
        return in_turn(*reads, self.steer(differ, lambda d: d[0] ^ d[1], c))

    def by_switch(self):
        a, b, c = self.qubits()
        reads, steps = (self.read(a, 0), self.read(b, 1)), []
        with self.circuit.switch(self.circuit.cregs[0]) as case:
            for value in (0, 1, case.DEFAULT):
                with case(value):
                    steps.append(self.turn(c))
        return in_turn(*reads, chosen_by(lambda d: min(d[0] + 2 * d[1], 2), *steps))

    def by_store(self):
        (a, b, _), clbits = self.qubits(), self.circuit.clbits
        read = self.read(a, 1)
        self.circuit.store(clbits[COPY], expr.logic_not(clbits[1]))
        copy = stored(COPY, lambda d: not d[1])
        return in_turn(read, copy, self.steer((COPY, 1), lambda d: d[COPY], b))

    def by_variable(self):
        a, b, _ = self.qubits()
        read = self.read(a, 0)
        variable = self.circuit.add_var(f"v{self.circuit.num_vars}", self.circuit.clbits[0])
        copy = stored(VARIABLE, lambda d: d[0])
        return in_turn(read, copy, self.steer(variable, lambda d: d[VARIABLE], b))

    def by_while(self):
        a, b, c = self.qubits()
        read = self.read(a, 0)
        with self.circuit.while_loop((0, 1)):
            body = in_turn(self.turn(c), self.reset(b), self.turn(b), self.read(b, 0))
        return in_turn(read, *[chosen_by(lambda d: d[0], nothing, body)] * 40)

    def by_break(self):
        a, b, _ = self.qubits()
        read = self.read(a, 1)
        with self.circuit.for_loop(range(2)):
            first = self.turn(b)
            with self.circuit.if_test((1, 1)):
                self.circuit.break_loop()
            second = self.turn(b)
        return in_turn(read, chosen_by(lambda d: d[1], in_turn(*[first, second] * 2), first))

    def by_earlier_pass(self):
        a, b, _ = self.qubits()
        with self.circuit.for_loop(range(2)):
            body = self.steer((0, 1), lambda d: d[0], b), self.turn(a), self.read(a, 0)
        return in_turn(*body * 2)

    def by_nested_reading(self):
        a, b, c = self.qubits()
        read = self.read(a, 0)
        with self.circuit.if_test((0, 1)):
            inner = in_turn(self.read(b, 1), self.steer((1, 0), lambda d: 1 - d[1], c))
        return in_turn(read, chosen_by(lambda d: d[0], nothing, inner))

    def reused_qubit(self):
        qubit = self.qubits()[0]
        return in_turn(self.read(qubit, self.rng.choice(LOG)), self.reset(qubit), self.turn(qubit))
