"""Which readings are final, mid-circuit or steer something."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate, Instruction
from qiskit.circuit.classical import expr, types
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from qiskit_spam_pairs.inputs.measurement_map import MeasurementMap
from qiskit_spam_pairs.primitives.estimator_bases import without_final_measurements


def around(middle):
    """Qubit 0 is read into clbit 0 before ``middle``, and qubit 1 into clbit 3 after it."""
    circuit = QuantumCircuit(QuantumRegister(3), ClassicalRegister(2), ClassicalRegister(2))
    circuit.measure(0, 0)
    middle(circuit)
    circuit.measure(1, 3)
    return circuit


def x_if(circuit, condition, qubit=1):
    with circuit.if_test(condition):
        circuit.x(qubit)


def by_store(circuit):
    circuit.store(circuit.clbits[2], expr.logic_not(circuit.clbits[0]))
    x_if(circuit, (circuit.clbits[2], 1))


def by_branch_that_stores(circuit):
    flag = circuit.add_var("flag", False)
    with circuit.if_test((0, 1)):
        circuit.store(flag, True)
    x_if(circuit, flag)


def by_later_passes(circuit):
    a, b, c = (circuit.add_var(name, False) for name in "abc")
    with circuit.for_loop(range(9)):
        x_if(circuit, c)
        circuit.store(c, b)
        circuit.store(b, a)
        circuit.store(a, expr.lift(circuit.clbits[0]))


def by_switch(circuit):
    with circuit.switch(circuit.cregs[0]) as case, case(1):
        circuit.x(1)


def by_while(circuit):
    with circuit.while_loop((0, 1)):
        circuit.h(1)
        circuit.measure(1, 2)


def by_break(circuit):
    with circuit.for_loop(range(3)):
        with circuit.if_test((0, 1)):
            circuit.break_loop()
        circuit.sx(1)


def in_a_box(circuit):
    with circuit.box():
        x_if(circuit, (circuit.cregs[0], 1))


def by_part_of_a_variable(circuit):
    word = circuit.add_var("word", expr.lift(circuit.cregs[0], types.Uint(2)))
    circuit.store(expr.index(word, 1), False)
    x_if(circuit, expr.equal(word, 1))


def by_own_bits(circuit):
    body = QuantumCircuit(1, 1)
    x_if(body, (0, 1), 0)
    circuit.for_loop(range(1), None, body, [1], [0])


def through_a_gate(circuit):
    x_if(circuit, (0, 1), 2)
    circuit.cx(2, 1)


@pytest.mark.parametrize(
    "middle",
    [
        lambda circuit: x_if(circuit, (0, 1)),
        lambda circuit: x_if(circuit, expr.bit_xor(circuit.clbits[0], circuit.clbits[1])),
        lambda circuit: x_if(circuit, expr.index(circuit.cregs[0], 0)),
        lambda circuit: x_if(circuit, circuit.add_var("v", expr.lift(circuit.clbits[0]))),
        by_store,
        by_branch_that_stores,
        by_later_passes,
        by_switch,
        by_while,
        by_break,
        in_a_box,
        by_part_of_a_variable,
        by_own_bits,
        through_a_gate,
    ],
)
def test_a_reading_that_steers(middle):
    measured = MeasurementMap(around(middle))
    assert "that steers" in measured.refusals[0]
    assert (0,) not in measured.closing and measured.final[1] == [3]


def overwritten_before_its_use(circuit):
    flag = circuit.add_var("flag", expr.lift(circuit.clbits[0]))
    circuit.store(flag, True)
    x_if(circuit, flag)


@pytest.mark.parametrize(
    ("middle", "closes"),
    [
        (lambda circuit: circuit.x(1), True),
        (lambda circuit: circuit.delay(circuit.add_stretch("rest"), 0), True),
        (lambda circuit: x_if(circuit, expr.index(circuit.cregs[0], 1)), True),
        (lambda circuit: circuit.store(circuit.clbits[2], circuit.clbits[0]), True),
        (overwritten_before_its_use, True),
        (lambda circuit: circuit.reset(0), False),
        (lambda circuit: circuit.append(Instruction("reset_2", 1, 0, []), [0]), False),
        (lambda circuit: x_if(circuit, (0, 1), 0), False),
    ],
)
def test_a_final_reading(middle, closes):
    measured = MeasurementMap(circuit := around(middle))
    assert measured.final == {0: [0], 1: [3]} and ((0,) in measured.closing) == closes
    left = without_final_measurements(EstimatorPub.coerce((circuit, "ZZZ")))
    assert left.count_ops().get("measure", 0) == (not closes)


@pytest.mark.parametrize("name", ["measure_2", "measure_reset", "my_routine"])
def test_another_instruction_is_named(name):
    circuit = around(lambda circuit: circuit.append(Instruction(name, 1, 1, []), [2], [1]))
    measured = MeasurementMap(circuit)
    assert f"`{name}`" in measured.why_nothing_is_corrected()
    assert measured.correctable_qubits == {0, 1}


@pytest.mark.parametrize(
    ("flip", "is_check"),
    [
        (lambda circuit: circuit.x(0), True),
        (lambda circuit: circuit.append(Gate("xslow", 1, []), [0]), True),
        (lambda circuit: circuit.rx(np.pi / 20, [0] * 20), True),
        (lambda circuit: circuit.rx(np.pi / 20, [0] * 19), False),
        (lambda circuit: (circuit.x(0), circuit.delay(50, 0, "us")), False),
        (lambda circuit: (circuit.reset(0), circuit.x(0)), False),
    ],
)
def test_the_check_for_leaked_qubits(flip, is_check):
    circuit = QuantumCircuit(2, 3)
    circuit.measure([0, 1], [0, 1])
    circuit.barrier()
    flip(circuit)
    circuit.barrier()
    circuit.measure(0, 2)
    expected = {0: 0, 1: 0, 2: 1} if is_check else {0: -1, 1: -1, 2: 0}
    assert MeasurementMap(circuit).round_of == expected


def test_rounds_of_syndromes():
    circuit = QuantumCircuit(5, 9)
    for cycle in range(3):
        circuit.cx([0, 2, 2, 4], [1, 1, 3, 3])
        circuit.measure([1, 3], [2 * cycle, 2 * cycle + 1])
        circuit.reset([1, 3])
        circuit.barrier()
    circuit.h([0, 2, 4])
    circuit.measure([0, 2, 4], [6, 7, 8])
    rounds = MeasurementMap(circuit).round_of
    assert [rounds[clbit] for clbit in range(9)] == [-3, -3, -2, -2, -1, -1, 0, 0, 0]


def test_a_loop_leaves_its_last_reading_and_a_branch_an_unknown_one():
    circuit = QuantumCircuit(2, 2)
    with circuit.for_loop(range(1000)):
        circuit.h(0)
        circuit.measure(0, 0)
    assert MeasurementMap(circuit).final == {0: [0]}
    with circuit.if_test((0, 1)):
        circuit.measure(1, 1)
    refusals = MeasurementMap(circuit).refusals
    assert "steers `if_else`" in refusals[0] and "inside `if_else`" in refusals[1]


def test_the_estimator_drops_idle_clbits_and_looks_into_boxes():
    circuit = QuantumCircuit(2)
    circuit.measure_all()
    assert not without_final_measurements(EstimatorPub.coerce((circuit, "ZZ"))).clbits
    with circuit.box():
        circuit.measure(0, 0)
    left = without_final_measurements(EstimatorPub.coerce((circuit, "ZZ")))
    assert not left.data[-1].operation.body.data and circuit.data[-1].operation.body.data
