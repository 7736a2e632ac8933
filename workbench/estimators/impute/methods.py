"""The two methods of imputation. Each completes a trial, and gives the errors of any analysis of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.size_limits import require_memory
from workbench.data.terms import Term
from workbench.errors import InputError
from workbench.estimators.impute.analyses import Analysis, Answers, require_errors, run_analysis
from workbench.estimators.impute.ancova import Ancova
from workbench.estimators.impute.completion import Imputer, Parameters, batches
from workbench.estimators.impute.jackknife import jackknife_covariance, leave_one_out, require_low_leverage
from workbench.estimators.impute.posterior import Posterior
from workbench.estimators.impute.rubin import Rubin
from workbench.estimators.mmrm.result import MmrmFit
from workbench.wording import shortened

_PROBES = 5  # pairs of tables that test whether an analysis is linear
_MAX_CURVATURE = 0.02  # in standard errors
_MAX_NAMED = 4


class Pooled(NamedTuple):
    """The result of one analysis, with errors that allow for the imputation."""

    terms: tuple[Term, ...]
    estimate: Floats
    covariance: Floats
    degrees: Rubin | None = None
    converged: bool = True
    notes: tuple[str, ...] = ()


class Method(ABC):
    """Completed responses, and how to pool their analyses."""

    errors: str  # where the standard errors come from, in words
    imputer: Imputer
    responses: Floats  # (B, m, T) completed

    @abstractmethod
    def pool_ancova(self, terms: tuple[Term, ...]) -> Pooled:
        """The built-in analysis, which needs no tables."""

    @abstractmethod
    def pool(self, analysis: Analysis) -> Pooled:
        """A user's analysis."""

    def tables(self) -> Iterator[pd.DataFrame]:
        return map(self.imputer.trial.completed_table, self.responses)


class ConditionalMean(Method):
    """One completion by conditional means, and a jackknife of all steps (Wolbers and colleagues 2022)."""

    errors = "conditional means with the jackknife"

    def __init__(self, imputer: Imputer, model: MmrmFit, estimates: Parameters, seed: int) -> None:
        self.imputer = imputer
        self.responses = imputer.complete(estimates)
        self._estimates = estimates
        self._seed = seed
        self._without_each, failed = leave_one_out(imputer.trial, model, estimates)
        self._failed_subjects = imputer.trial.schedule.subjects[failed]

    def pool_ancova(self, terms: tuple[Term, ...]) -> Pooled:
        trial = self.imputer.trial
        ancova = Ancova(trial)
        require_low_leverage(ancova.leverages, trial.schedule.subjects, "adjust=")
        estimate = ancova.effects(self.responses)[0]
        if len(self._failed_subjects):
            return self._without_errors(terms, estimate)
        effects = [ancova.effects_without(y, subjects) for subjects, y in self._completions_without_each()]
        return Pooled(terms, estimate, jackknife_covariance(np.concatenate(effects)))

    def pool(self, analysis: Analysis) -> Pooled:
        """Of a Fit only the mean is kept, since conditional means vary less than responses do."""
        trial = self.imputer.trial
        whole = run_analysis(analysis, self.tables())
        is_mean = np.array([term.component == "mean" for term in whole.terms])
        terms = tuple(term for term in whole.terms if term.component == "mean")
        estimate = whole.estimates[0, is_mean]
        if len(self._failed_subjects):
            return self._without_errors(terms, estimate)

        tables = (
            trial.completed_table(y, without=subject)
            for subjects, completions in self._completions_without_each()
            for subject, y in enumerate(completions, subjects.start)
        )
        answers = run_analysis(analysis, tables, like=whole)
        covariance = jackknife_covariance(answers.estimates[:, is_mean])
        curvature = self._curvature(analysis, whole)[is_mean]
        is_curved = curvature > _MAX_CURVATURE * np.sqrt(covariance.diagonal())
        notes = _unconverged_notes(answers) + _curvature_notes(terms, is_curved)
        return Pooled(terms, estimate, covariance, None, not answers.n_unconverged, notes)

    def _completions_without_each(self) -> Iterator[tuple[slice, Floats]]:
        """Some subjects, and the completion by the model that was fitted without each of them."""
        trial = self.imputer.trial
        for subjects in batches(trial, len(trial.y)):
            yield subjects, self.imputer.complete(self._without_each.take(subjects))

    def _curvature(self, analysis: Analysis, whole: Answers) -> Floats:
        """(k,) how far the average over a random imputation and its mirror image is from the estimate."""
        rng = np.random.default_rng(self._seed)
        drawn = np.concatenate([self.imputer.complete(self._estimates, rng) for _ in range(_PROBES)])
        mirrored = 2 * self.responses - drawn
        tables = map(self.imputer.trial.completed_table, (*drawn, *mirrored))
        estimates = run_analysis(analysis, tables, like=whole).estimates
        averages = estimates.reshape(2, _PROBES, -1).mean(axis=0)
        return np.abs(averages - whole.estimates).max(axis=0)

    def _without_errors(self, terms: tuple[Term, ...], estimate: Floats) -> Pooled:
        note = (
            f"Without subject {shortened(self._failed_subjects, _MAX_NAMED)}, the imputation model has no "
            "maximum, so the jackknife gives no standard errors. Too few subjects have all visits: use fewer "
            "visits or fewer terms."
        )
        return Pooled(terms, estimate, np.full((len(terms), len(terms)), np.nan), None, False, (note,))


class Multiple(Method):
    """Completions that are drawn, each with parameters from the posterior, and pooled by Rubin's rules."""

    def __init__(
        self, imputer: Imputer, model: MmrmFit, estimates: Parameters, seed: int, count: int
    ) -> None:
        trial = imputer.trial
        require_memory(24.0 * count * trial.y.size, f"Making {count:,} imputations", "Use fewer.")
        rng = np.random.default_rng(seed)
        posterior = Posterior(trial, model, estimates)
        self.errors = f"{count} imputations with Rubin's rules"
        self.imputer = imputer
        self.responses = np.empty((count, *trial.y.shape))
        try:
            for batch in batches(trial, count):
                self.responses[batch] = imputer.complete(posterior.draw(rng, batch.stop - batch.start), rng)
        except np.linalg.LinAlgError:
            raise InputError(
                "Too few subjects have all visits for a posterior of their covariance. Use fewer visits or "
                "fewer terms."
            ) from None

    def pool_ancova(self, terms: tuple[Term, ...]) -> Pooled:
        ancova = Ancova(self.imputer.trial)
        df = np.full(len(terms), float(ancova.df))
        rubin = Rubin(ancova.effects(self.responses), ancova.mean_covariance(self.responses), df)
        return Pooled(terms, rubin.estimate, rubin.covariance, rubin)

    def pool(self, analysis: Analysis) -> Pooled:
        answers = run_analysis(analysis, self.tables())
        require_errors(answers)
        rubin = Rubin(answers.estimates, answers.covariance, answers.df)
        notes = _unconverged_notes(answers) + answers.notes
        return Pooled(
            answers.terms, rubin.estimate, rubin.covariance, rubin, not answers.n_unconverged, notes
        )


def _unconverged_notes(answers: Answers) -> tuple[str, ...]:
    if not answers.n_unconverged:
        return ()
    return (f"The analysis did not converge on {answers.n_unconverged} of {len(answers.estimates)} tables.",)


def _curvature_notes(terms: tuple[Term, ...], is_curved: np.ndarray) -> tuple[str, ...]:
    if not is_curved.any():
        return ()
    names = shortened((terms[k].key for k in np.flatnonzero(is_curved)), _MAX_NAMED)
    return (
        f"The analysis is not linear in the response, so conditional means bias {names}. "
        'Impute with method="multiple".',
    )
