"""The mixed model with a latent process as a method of a study."""

from workbench.data.panel import Panel
from workbench.estimators.fit import Fit
from workbench.estimators.ngme import estimator
from workbench.kernels.ngme.codes import NoiseMixing, Process, ProcessLaw, VariableLaw
from workbench.study.plugins import register_method


@register_method
def ngme(
    panel: Panel,
    seed: int,
    process: Process | None = None,
    effects_law: VariableLaw = "normal",
    process_law: ProcessLaw = "normal",
    noise_law: VariableLaw = "normal",
    noise_mixing: NoiseMixing = "row",
    mesh: float | None = None,
    tolerance: float = 0.2,
    max_sweeps: int = 5000,
) -> Fit:
    """Maximum likelihood for random effects, a latent process and noise, each with a law of its own."""
    return estimator.ngme(
        panel,
        process=process,
        effects_law=effects_law,
        process_law=process_law,
        noise_law=noise_law,
        noise_mixing=noise_mixing,
        mesh=mesh,
        tolerance=tolerance,
        max_sweeps=max_sweeps,
        seed=seed,
        jobs=1,
    )
