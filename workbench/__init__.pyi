# The public interface. Type checkers and editors read this file, and so does the lazy import.
from .data.examples import example as example
from .data.files.read import read_table as read_table
from .data.formulas.formula import make_panel as make_panel
from .data.panel import Panel as Panel
from .dgp.dropout import with_dropout as with_dropout
from .dgp.registry import register_dgp as register_dgp
from .dgp.registry import simulate as simulate
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import InputError as InputError
from .estimators.fit import Fit as Fit
from .estimators.gee.estimator import gee as gee
from .estimators.glmm.estimator import glmm as glmm
from .estimators.grouped_gee.estimator import grouped_gee as grouped_gee
from .estimators.lmm.estimator import lmm as lmm
from .estimators.location_scale.estimator import location_scale as location_scale
from .estimators.mmrm.estimator import mmrm as mmrm
from .estimators.ngme.estimator import ngme as ngme
from .estimators.resampling.estimator import blb as blb
from .estimators.resampling.sites import combine_sites as combine_sites
from .estimators.resampling.whole import bootstrap as bootstrap
from .estimators.wiser.estimator import wiser as wiser
from .estimators.wiser.scan.plots import plot_scan as plot_scan
from .report.imported import import_results as import_results
from .report.outputs import register_figure as register_figure
from .report.outputs import register_table as register_table
from .report.run import run_study as run_study
from .report.sample_size import sample_size as sample_size
from .study.plugins import register_measure as register_measure
from .study.plugins import register_method as register_method
from .study.r.method import r_method as r_method
from .study.resimulate import resimulate as resimulate
from .study.running.estimates import Estimate as Estimate
from .study.storage.results import load_results as load_results

__version__: str
