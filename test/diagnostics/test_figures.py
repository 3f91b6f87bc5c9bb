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

from ..support.devices import calibrate, calibrated_reference, run, small_device, true_matrix

PLOTS = [getattr(visualization, name) for name in visualization.__all__]


def drawn(figure):
    """Each panel's share of coloured pixels, in the picture that a notebook shows."""
    pixels = pyplot.imread(io.BytesIO(figure._repr_png_()))[::-1, :, :3]
    is_coloured = np.ptp(pixels, axis=2) > 0.1
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    boxes = [axes.get_window_extent().extents.astype(int) for axes in panels]
    return [is_coloured[bottom:top, left:right].mean() for left, bottom, right, top in boxes]


@pytest.mark.parametrize("size", [4, 156])
@pytest.mark.parametrize("plot", PLOTS)
def test_figures_draw_themselves_without_pyplot(plot, size):
    mitigator = calibrated_reference(size)[1]
    if plot is visualization.plot_assignment_matrix and size > 12:
        with pytest.raises(SpamPairsError, match="the limit is 12"):
            plot(mitigator)
    else:
        assert min(drawn(plot(mitigator))) > 0
    assert not pyplot.get_fignums()


def test_chip_map_colours_each_qubit_by_its_error_and_names_the_dead():
    backend = CorrelatedReadoutBackend([(0.01, 0.03), (0.02, 0.08), (0.5, 0.5)], seed=1)
    axes = visualization.plot_chip_map(run(backend)).axes[0]
    dots = axes.collections[1]
    assert dots.get_array().tolist() == pytest.approx([0.02, 0.05, 0.5], abs=0.01)
    (label,) = (text for text in axes.texts if text.get_text() == "dead")
    assert list(label.xy) == dots.get_offsets()[2].tolist()


def test_effects_are_drawn_at_their_distance_and_size(mitigator):
    panels = visualization.plot_strength_against_distance(mitigator).axes
    spectators, pairs = (axes.lines[2].get_xydata() for axes in panels)
    assert spectators == pytest.approx(
        np.array([(3, 0.06), (1, 0.05), (2, 0.05), (3, 0.04)]), abs=0.005
    )
    assert pairs == pytest.approx(np.array([(3, 0.027)]), abs=0.002)


def test_assignment_matrix_is_drawn_with_prepared_states_as_columns(mitigator):
    model, residual = visualization.plot_assignment_matrix(mitigator).axes[:2]
    expected = true_matrix(small_device()) - np.eye(32)
    assert model.images[0].get_array().data == pytest.approx(expected, abs=0.005)
    assert 0.001 < np.abs(residual.images[0].get_array()).max() < 0.015
    assert [label.get_text() for label in model.get_xticklabels()[:2]] == ["00000", "00010"]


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
        assert max(drawn(figure)) > 0  # as mathematics, the name could not be drawn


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
    shares = {name: drawn(data.figure(name).figure) for name in data.figure_names}
    assert shares["chip_map.svg"][0] > 0
    texts = {text.get_text() for text in data.figure("chip_map.svg").figure.axes[0].texts}
    assert texts >= set(map(str, range(backend.num_qubits)))


def test_calibration_that_cannot_see_spectators_is_drawn():
    mitigator = calibrate(small_device(), labels=["00000", "11111"])
    assert all(max(drawn(plot(mitigator))) > 0 for plot in PLOTS)
    unseen = visualization.plot_correlators(mitigator).axes[0].images[0].get_array().mask
    assert (unseen == ~np.eye(5, dtype=bool)).all()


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
