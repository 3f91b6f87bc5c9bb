"""The analysis: from the experiment's counts to a mitigator, a verdict and figures."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
from qiskit.providers import Options
from qiskit_experiments.database_service.device_component import DeviceComponent
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
    FigureData,
)

from . import upstream, visualization
from .calibrate import fit_run
from .diagnostics import effects_table
from .diagnostics.effects import distances
from .errors import SpamPairsError
from .inputs.calibration_jobs import FAILURE_RESULT, MITIGATOR_ARTIFACT, MITIGATOR_RESULT
from .inputs.calibration_run import RECORD_KEY, read_experiment_data
from .mitigator import PairCorrelatedMitigator, calibration_of

_MAX_MATRIX_FIGURE_QUBITS = 8  # a larger matrix is slow to draw, and hard to read


class PairCorrelatedReadoutAnalysis(BaseAnalysis):
    """Fit a :class:`PairCorrelatedMitigator` to the counts, in whatever order they arrive.

    Analysis options, for ``set_options`` or ``run``:

    ``estimator`` (str)
        ``"sparse"`` pools all circuits and keeps the effects that the data supports.
        ``"filtered"`` is the paper to the letter, and the default for the filtered design.
    ``neighborhoods``
        As for :class:`PairCorrelatedReadoutExperiment`. By default the experiment's.
    ``plot`` (bool)
        Whether to draw the figures. By default true.

    The results are ``"Pair Correlated Readout Mitigator"`` and one for each field of its
    verdict. The artifact ``"crosstalk_effects"`` holds the columns of the effects table.
    """

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(estimator=None, neighborhoods=None, plot=True)
        return options

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Analyse the data. The arguments are the framework's."""
        upstream.restore_result_columns(experiment_data)
        return super().run(experiment_data, replace_results, **options)

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        try:
            run = read_experiment_data(experiment_data)
            experiment_data.metadata[RECORD_KEY] = run.record
            calibration = fit_run(run, self.options.neighborhoods, self.options.estimator)
        except SpamPairsError as error:
            labels = [entry.get("metadata") or {} for entry in experiment_data.data()]
            if not any(each.get("is_component") for each in [experiment_data.metadata, *labels]):
                raise
            # A composite analysis discards its components' exceptions, but keeps their results.
            return [AnalysisResultData(FAILURE_RESULT, str(error), quality="bad")], []
        mitigator = PairCorrelatedMitigator(calibration)
        verdict = mitigator.verdict
        values = {MITIGATOR_RESULT: mitigator} | asdict(verdict)
        results: list[Any] = [
            AnalysisResultData(
                name, list(value) if isinstance(value, tuple) else value, quality=verdict.quality
            )
            for name, value in values.items()
            if value is not None
        ]
        results += [
            ArtifactData(MITIGATOR_ARTIFACT, mitigator),
            ArtifactData("crosstalk_effects", effects_table(mitigator).to_dict("list")),
        ]
        return results, _figures(mitigator) if self.options.plot else []

    def _get_experiment_components(self, experiment_data: ExperimentData) -> list[Any]:
        return [_QubitName(qubit) for qubit in super()._get_experiment_components(experiment_data)]


class _QubitName(str, DeviceComponent):
    """A device component that LocalExperimentService writes as text, and so can load again."""

    def __str__(self) -> str:
        return str.__str__(self)


def _figures(mitigator: PairCorrelatedMitigator) -> list[FigureData]:
    plots = {"chip_map": visualization.plot_chip_map}
    if len(mitigator.qubits) > 1:
        plots["correlators"] = visualization.plot_correlators
        if not np.isnan(distances(calibration_of(mitigator))).any():
            plots["strength_against_distance"] = visualization.plot_strength_against_distance
    if len(mitigator.qubits) <= _MAX_MATRIX_FIGURE_QUBITS:
        plots["assignment_matrix"] = visualization.plot_assignment_matrix
    return [FigureData(plot(mitigator), f"{name}.svg") for name, plot in plots.items()]
