"""The BFGS update of a maximiser's inverse Hessian."""

from workbench.arrays import Floats
from workbench.kernels.jit import kernel


@kernel
def update_covariance(covariance: Floats, step: Floats, gradient_drop: Floats, spare: Floats) -> None:
    """Change minus the inverse Hessian, in place, to agree with what one step did to the gradient."""
    size = len(step)
    predicted_step = spare
    curvature = predicted_curvature = 0.0
    for i in range(size):
        entry = 0.0
        for j in range(size):
            entry += covariance[i, j] * gradient_drop[j]
        predicted_step[i] = entry
        curvature += step[i] * gradient_drop[i]
        predicted_curvature += entry * gradient_drop[i]

    is_concave = curvature > 1e-10 * predicted_curvature
    stretch = 1 + predicted_curvature / curvature
    for i in range(size):
        for j in range(size):
            if is_concave:
                cross = step[i] * predicted_step[j] + predicted_step[i] * step[j]
                covariance[i, j] += (stretch * step[i] * step[j] - cross) / curvature
            else:  # the maximum is further than it seemed, so go faster
                covariance[i, j] *= 2
