import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.patches import FancyArrowPatch

from qiskit_spam_pairs import (
    PairCorrelatedMitigator,
    PairCorrelatedReadoutExperiment,
    SpamPairsError,
    visualization,
)
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, reference_backend

from ..support.devices import calibrate, calibrated_reference, run, small_device

PLOTS = [getattr(visualization, name) for name in visualization.__all__]


def rendered(figure):
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg")
    return buffer.getvalue().decode()


@pytest.mark.parametrize("size", [4, 156])
@pytest.mark.parametrize("plot", PLOTS)
def test_figures_render_without_pyplot(plot, size):
    mitigator = calibrated_reference(size)[1]
    if plot is visualization.plot_assignment_matrix and size > 12:
        with pytest.raises(SpamPairsError, match="the limit is 12"):
            plot(mitigator)
    else:
        assert "<svg" in rendered(plot(mitigator))
    assert not pyplot.get_fignums()


def test_chip_map_uses_real_coordinates_and_points_at_the_victim():
    coordinates = [(0, 0), (1, 0), (1, 1)]
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.02)] * 3, spectator_effects=[(2, 0, 0.1)], coordinates=coordinates, seed=1
    )
    axes = visualization.plot_chip_map(run(backend, [2, 0, 1])).axes[0]
    assert {text.get_text(): text.get_position() for text in axes.texts} == {
        str(q): xy for q, xy in enumerate(coordinates)
    }
    (arrow,) = (patch for patch in axes.patches if isinstance(patch, FancyArrowPatch))
    assert arrow._posA_posB == [(0, 0), (1, 1)]


def test_heat_map_is_labelled_by_physical_qubit_and_mutes_noise():
    axes = visualization.plot_correlators(run(small_device(), [3, 4, 0])).axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["0", "3", "4"]
    image = axes.images[0]
    assert np.argwhere(image.get_alpha() == 1).tolist() == [[0, 1], [1, 0]]
    assert image.get_array()[0, 1] == pytest.approx(0.06, abs=0.02)
    assert image.norm.vmin == -image.norm.vmax


def test_backend_name_stays_text(mitigator):
    calibration, name = calibration_of(mitigator), r"$\broken{$ <b>&"
    named = PairCorrelatedMitigator(
        replace(calibration, provenance=replace(calibration.provenance, backend=name))
    )
    for plot in PLOTS:
        figure = plot(named)
        assert figure.get_suptitle().endswith(name)
        assert "<svg" in rendered(figure)


@pytest.mark.parametrize(
    "backend",
    [
        CorrelatedReadoutBackend([(0, 0)]),
        CorrelatedReadoutBackend([(0, 0)] * 3, coupling_map=[(0, 1)]),
        CorrelatedReadoutBackend([(1, 0), (0.9, 0.9), (0.01, 0.02)] * 9),
        CorrelatedReadoutBackend(
            [(0.01, 0.02)] * 30, coupling_map=reference_backend(28).coupling_map
        ),
    ],
    ids=["one qubit", "perfect and disconnected", "broken qubits", "no coordinates"],
)
def test_analysis_draws_unusual_devices(backend):
    data = PairCorrelatedReadoutExperiment().run(backend, shots=100).block_for_results()
    assert "chip_map.svg" in data.figure_names, data.errors()
    assert all("<svg" in rendered(data.figure(name).figure) for name in data.figure_names)


def test_calibration_that_cannot_see_spectators_is_drawn():
    mitigator = calibrate(small_device(), labels=["00000", "11111"])
    assert all("<svg" in rendered(plot(mitigator)) for plot in PLOTS)


def test_chip_map_rings_the_qubit_that_is_not_reset():
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.02)] * 4,
        reset_errors=[(0, 0), (0, 0), (0, 0.05), (0, 0)],
        coordinates=[(qubit, 0) for qubit in range(4)],
        seed=1,
    )
    figure = visualization.plot_chip_map(run(backend))
    assert figure.axes[0].collections[-1].get_offsets().tolist() == [[2, 0]]
    assert figure.legends[0].get_texts()[0].get_text().startswith("starts wrong (1, up to")
