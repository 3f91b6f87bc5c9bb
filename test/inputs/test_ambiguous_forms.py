"""Input that could mean two things is settled by the data, or is named with its remedy."""

import io
import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BitArray
from qiskit.result import ProbDistribution

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import calibrate, calibrated_reference, calibration_counts, small_device
from ..support.ibm_stand_in import needs_executor


def through_csv(series):
    return pd.read_csv(io.StringIO(series.to_csv()), index_col=0).iloc[:, 0]


def shots_of(counts):
    return pd.Series(list(Counter(counts).elements()), name="bits")


@pytest.mark.parametrize(
    "form",
    [
        lambda counts: through_csv(pd.Series(counts)),
        lambda counts: through_csv(pd.Series(counts)).to_dict(),
        lambda counts: through_csv(shots_of(counts)).value_counts(),
        lambda counts: through_csv(shots_of(counts)),
        lambda counts: shots_of(counts).rename("shot {}".format),
        lambda counts: shots_of(counts).rename(lambda _: "00001"),
        lambda counts: pd.Series(counts).astype(str),
        lambda counts: pd.Series(counts).astype(str).rename(lambda key: hex(int(key, 2))),
        lambda counts: shots_of(counts).map(lambda key: int(key, 2)),
        lambda counts: shots_of(counts).map(lambda key: int(key, 2)).sample(frac=1),
        lambda counts: shots_of(counts).map(lambda key: int(key, 2)).value_counts().sort_index(),
        lambda counts: pd.Series([counts.get(f"{state:05b}", 0) for state in range(32)]),
    ],
)
def test_the_width_settles_what_came_through_pandas(mitigator, counts, form):
    expected = mitigator.expectation_value(counts, "ZIZIZ")
    assert mitigator.expectation_value(form(counts), "ZIZIZ") == pytest.approx(expected)
    value = mitigator.expectation_values(form(counts), None, "ZIZIZ", qubits=range(5))
    assert value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("data", "meaning", "phrase"),
    [
        ({0: 5, 11: 4}, {"00000": 5, "01011": 4}, "11 may be the bit string '11'"),
        (pd.Series([3, 0, 3, 1]), {"00000": 3, "00010": 3, "00011": 1}, "entry for each shot"),
        (pd.Series([3, 3], [1, 4]), {"00001": 3, "00100": 3}, "entry for each shot"),
        (pd.Series([3], [30]), {"11110": 3}, "entry for each shot"),
        (pd.Series([50, 40], name="n"), {"00000": 50, "00001": 40}, "only numbers its rows"),
        ({"00000": 48.5, "11111": 51.5}, None, "percentages"),
    ],
)
def test_what_a_release_took_keeps_its_meaning_and_warns(mitigator, data, meaning, phrase):
    with pytest.warns(SpamPairsWarning, match=phrase):
        quasi = mitigator.quasi_probabilities(data)
    assert quasi == mitigator.quasi_probabilities(meaning or data, shots=round(quasi.shots))


def test_many_unquoted_keys_are_bit_strings_where_numbers_would_fit_too():
    mitigator = calibrated_reference(7)[1]
    counts = {f"{state:03b}": 10 + state for state in range(8)}
    with pytest.warns(SpamPairsWarning, match="taken as bit strings"):
        quasi = mitigator.quasi_probabilities({int(k): n for k, n in counts.items()}, [0, 1, 2])
    assert quasi == mitigator.quasi_probabilities(counts, [0, 1, 2])


def test_numbers_that_are_known_as_such_do_not_warn(mitigator):
    expected = mitigator.quasi_probabilities({"00000": 5, "01011": 5})
    for data in ({"0x0": 5, "0xb": 5}, ProbDistribution({0: 0.5, 11: 0.5}, 10)):
        assert mitigator.quasi_probabilities(data) == expected


def test_a_diagonal_that_came_through_a_file(mitigator, counts):
    costs = pd.Series({"001": 1.0, "101": 2.0, "110": 3.0})
    expected = mitigator.expectation_value(counts, costs, [0, 1, 2])
    assert mitigator.expectation_value(counts, through_csv(costs), [0, 1, 2]) == expected
    with pytest.warns(SpamPairsWarning, match="may be the bit string"):
        mitigator.expectation_value(counts, {1: 1.0, 11: 2.0})
    with pytest.warns(SpamPairsWarning, match="may be a matrix"):
        mitigator.expectation_value(counts, [[1, 0], [0, 1]], [2])


def test_a_calibration_that_came_through_a_file():
    clean = calibration_counts(small_device(), 100)
    lossy = {int(state): through_csv(pd.Series(each)) for state, each in clean.items()}
    lossy[0], clean["00000"] = {0: 99, 10: 1}, {"00000": 99, "00010": 1}
    matrices = (PairCorrelatedMitigator.from_counts(x, range(5)) for x in (clean, lossy))
    assert (next(matrices).assignment_matrix() == next(matrices).assignment_matrix()).all()


@pytest.mark.parametrize(
    ("data", "phrase"),
    [
        (pd.DataFrame({"bits": ["00000"], "count": [5]}), r"DataFrame.*dict\(zip\(frame"),
        (np.zeros((10, 5), bool), r"array of shots.*from_bool_array\(array, order='little'"),
        (np.ones((10, 5)), "array of shots"),
        ([[0, 1, 1, 0, 0]] * 3, "array of shots"),
        (np.arange(32), r"array of numbers.*Counter.*enumerate"),
        ([("0x3", 5), ("0x1", 7)], r"dict\(pairs\)"),
        (json.loads(json.dumps({0: 5, 31: 7})), r"decimal.*int\(key\)"),
        (json.loads(json.dumps({0: 5, 11: 7})), r"zfill.*int\(key\)"),
        ({(0, 1, 0, 0, 0): 5}, "join them"),
        ({"meas": ["00000", "00001"]}, r"pass `data\['meas'\]`"),
        (np.full((9, 1), 17, np.uint8), "packed bits"),
        ({1.1e22: 5}, "float may have lost digits"),
        (pd.Series([3, 3, 1], [40, 70, 90]), r"value_counts\(\)"),
        (BitArray(np.zeros((0, 9, 1), np.uint8), 5), r"empty sweep.*each.data.size"),
        ([], "empty"),
    ],
    ids=lambda value: value[:16] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_form_and_its_conversion(mitigator, data, phrase):
    with pytest.raises(SpamPairsError, match=phrase):
        mitigator.expectation_value(data)
    with pytest.raises(SpamPairsError, match=phrase):
        mitigator.expectation_values(data, qubits=range(5))


@pytest.mark.parametrize("size", [2, 3, 8])
def test_labels_in_the_other_bit_order(size):
    counts = calibration_counts(CorrelatedReadoutBackend([(0.02, 0.1)] * size), 100)
    with pytest.raises(SpamPairsError, match=r"other bit order.*state\[::-1\]"):
        PairCorrelatedMitigator.from_counts({state[::-1]: each for state, each in counts.items()})


def test_qubits_with_clbits_warns_where_its_two_meanings_differ(mitigator, counts):
    qubits, clbits = [0, 1, 2, 3, 4], [1, 0, 2, 3, 4]
    for call in (mitigator.mitigate, mitigator.expectation_values, mitigator.correct_shots):
        with pytest.warns(SpamPairsWarning, match="`clbits` only picks"):
            call(counts, qubits=qubits, clbits=clbits)
    mitigator.mitigate(counts, qubits=qubits, clbits=[1, 0])
    mapping = dict(zip(clbits, qubits, strict=True))
    assert mitigator.mitigate(counts, qubits=mapping, clbits=clbits) == pytest.approx(
        mitigator.quasi_probabilities(counts, qubits, clbits)
    )


@needs_executor
@pytest.mark.parametrize(
    ("angles", "shape"), [((3,), None), ((3,), (4, 3)), ((3, 1), (3, 4)), ((3, 1), (2, 3, 2))]
)
def test_an_executors_program_says_which_axes_sweep(angles, shape):
    from qiskit_ibm_runtime import Executor, QuantumProgram
    from samplomatic import Twirl, build

    backend, circuit = CorrelatedReadoutBackend([(0.02, 0.1)], seed=1), QuantumCircuit(1, 1)
    with circuit.box([Twirl()]):
        circuit.rx(Parameter("angle"), 0)
        circuit.measure(0, 0)
    (template, samplex), program = build(circuit), QuantumProgram(shots=2000)
    values = {"parameter_values": np.linspace(0, np.pi, 3).reshape(*angles, 1)}
    program.append_samplex_item(template, samplex=samplex, samplex_arguments=values, shape=shape)
    mitigator, job = calibrate(backend, 20_000, seed=0), Executor(backend).run(program)
    ((means, errors),) = mitigator.expectation_values(job)
    assert means.shape == (3,) and (abs(means - [1, 0, -1]) < 4 * errors).all()
    assert errors.max() < 0.04
    with pytest.warns(SpamPairsWarning, match="may be randomizations or a sweep"):
        mitigator.expectation_values(job.result(), template)
    with pytest.raises(SpamPairsError, match="its item of the program has"):
        mitigator.mitigate({"c": job.result()[0]["c"][:1]}, program)
