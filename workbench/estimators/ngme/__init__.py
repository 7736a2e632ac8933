"""Mixed models with a latent process and non-Gaussian parts (Asar, Bolin, Diggle and Wallin 2020).

The response is a mean plus three random parts: random effects, a process in time, and noise. Each part is
normal given a mixing variable V, and the law of V gives the part its heavy tails or its skewness.

`estimator` chooses one of three methods of maximum likelihood. A file's name begins with its method.

    kalman_*      All laws are normal. A Kalman filter gives the exact likelihood, and Newton's method
                  maximises it from many starts. This fit is also the start of the other two.
    quadrature_*  There is no process and at most one random effect. The likelihood is one integral for each
                  subject.
    sampler_*     Any model. A Gibbs sampler on a `mesh` of times estimates the gradient. A stochastic
                  gradient search comes near the maximum, and Newton steps finish.

The methods share `parameters`, `coordinates`, `scaling` and `starts`, and `notes` judges how they ended.
After a fit, `result` answers the user through `fitted`, `posterior`, `predict`, `diagnostics` and `plots`.
"""

from workbench.estimators.models import Model

MODELS = [
    Model("ngme", "a mixed model with serial correlation and non-Gaussian parts", f"{__name__}.estimator")
]
