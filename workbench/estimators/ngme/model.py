"""`ngme`: its checks, the choice between the exact and the stochastic fit, and what the user must know."""

import math
from numbers import Real
from typing import Any, get_args

import numpy as np

from workbench.arrays import Floats, read_only
from workbench.data.checks import require_repeats
from workbench.data.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.errors import InputError, require_choice, require_count
from workbench.estimators.ngme.fitted import Fitted
from workbench.estimators.ngme.gaussian import fit_gaussian
from workbench.estimators.ngme.mesh import automatic_spacing, time_unit
from workbench.estimators.ngme.notes import bound_notes, limit_notes, unidentified
from workbench.estimators.ngme.parameters import PARTS
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.reporting import Reporter
from workbench.estimators.ngme.result import NgmeFit
from workbench.estimators.ngme.scaling import Units
from workbench.estimators.ngme.stochastic import Options, fit_stochastic, with_laws
from workbench.kernels.ngme.codes import OPERATORS, NoiseMixing, Process, ProcessLaw, VariableLaw
