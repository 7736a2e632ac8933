"""The classes with which benchmark cases are declared. Users import them, so their names are public.

Each module of `cases/` has a list `CASES` of the declarations below. They are built from set-ups:
functions without arguments that make seeded data, untimed, and return the `Work` to time.

    def fit(m: int, n_i: int, rounds: int | None = None) -> Work:
        panel, _ = wb.simulate("normal_normal_lognormal", m=m, n_i=n_i)
        return Work(lambda: wb.wiser(panel, rounds=rounds), panel=panel)

    CASES = [
        Gate("wiser", partial(fit, 1000, 20), covers=["wiser"]),
        Cost("WiSER, `rounds=2`, n_i = 100", partial(fit, 1000, 100, rounds=2), at_most=4),
        Scaling("WiSER", fit, m=(200, 20_000), n_i=(10, 1000)),
    ]

A `Gate` is compared with an earlier version of the code. A target (`Cost`, `Speedup`, `Memory` or
`Measured`) is compared with a fixed limit. Targets that are given the same set-up object share one timing.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from workbench import Panel
from workbench.bench.answers import answer_of, iterations_of


@dataclass(frozen=True)
class Work:
    """A call that gives the same result every time, and how to read that result.

    Parameters
    ----------
    call : callable
        What is timed. It takes no arguments.
    answer : callable, optional
        Picks what to compare from the result: numbers, a table, text or a dict. The default is all of it.
    iterations : callable, optional
        The iteration count, from the result. The default reads an entry or attribute `iterations`.
    panel : Panel, optional
        The data, for the default yardstick and for memory in Panels.
    per : float, default 1
        Ratios use the time of one of this many rows, sweeps or resamples.
    seconds : callable, optional
        The time, from the result, for a call that reports its own.
    close : callable, optional
        Removes files, or stops a process, after the last call.

    Examples
    --------
    >>> from workbench.bench.case import Work
    >>> work = Work(lambda: {"slope": (2.0, 0.5)})
    >>> work.answer(work.call()).tolist()
    [2.0, 0.5]
    """

    call: Callable[[], Any]
    _: KW_ONLY
    answer: Callable[[Any], Any] = answer_of
    iterations: Callable[[Any], int] = iterations_of
    panel: Panel | None = None
    per: float = 1
    seconds: Callable[[Any], float] | None = None
    close: Callable[[], object] | None = None


Setup = Callable[[], Work]


@dataclass(frozen=True)
class Gate:
    """A case of the regression gate. A call should take 2 to 30 ms, and its set-up little more.

    Parameters
    ----------
    name : str
        What reports and baselines call the case.
    setup : callable
        Makes seeded data, untimed, and returns the `Work` to time.
    covers : list of str, optional
        The public estimators and registered DGPs that it guards.
    tolerance : float, default 1e-6
        By how much, relatively, its answer may differ on another CPU.

    Examples
    --------
    >>> from workbench.bench.case import Gate, Work
    >>> Gate("sum", lambda: Work(lambda: sum(range(5)))).setup().call()
    10
    """

    name: str
    setup: Setup
    _: KW_ONLY
    covers: Sequence[str] = ()
    tolerance: float = 1e-6


@dataclass(frozen=True)
class Peer:
    """Other software that fits the same model. Its time is quoted only if its answer agrees with ours."""

    name: str
    setup: Setup
    _: KW_ONLY
    requires: Sequence[str]  # Python modules, and R packages as `R:lme4`
    twin: Setup  # our own fit of that model, to the same data
    shared: Callable[[Any], ArrayLike] = lambda fit: fit.coef()  # the twin's result as the peer's answer
    tolerance: float = 1e-3  # relative, for each number; tiny ones are compared absolutely


@dataclass(frozen=True)
class Cost:
    """The target that a call takes `at_most` so many times as long as a yardstick."""

    title: str
    setup: Setup
    _: KW_ONLY
    at_most: float
    yardstick: Setup | Peer | None = None  # None is `numpy.linalg.lstsq` on the X of the Work's panel
    unit: str = "lstsq"  # the yardstick, in words
    slow: bool = False  # takes over 20 seconds in all, so only `--slow` runs it


@dataclass(frozen=True)
class Speedup:
    """How many times faster than a peer we are: from a Panel (`kernel`), and from a DataFrame (`whole`)."""

    title: str
    peer: Peer
    _: KW_ONLY
    kernel: Setup | None = None
    whole: Setup | None = None
    at_least: float | None = None  # None quotes the ratios without a target
    judged: Literal["kernel", "whole"] = "kernel"
    slow: bool = False


@dataclass(frozen=True)
class Memory:
    """The target that a call's peak memory stays under a limit.

    "Panels" is the Work's panel plus what the call allocates, over the panel. "GB" is the peak
    resident size of a fresh process during the call.
    """

    title: str
    setup: Setup
    _: KW_ONLY
    at_most: float
    unit: Literal["Panels", "GB"] = "Panels"
    slow: bool = False


@dataclass(frozen=True)
class Measured:
    """A target for any other number. `measure` returns that number, and a text that says what it saw."""

    title: str
    measure: Callable[[], tuple[float, str]]
    _: KW_ONLY
    unit: str
    at_most: float | None = None
    at_least: float | None = None
    requires: Sequence[str] = ()  # as for a Peer
    slow: bool = False


@dataclass(frozen=True)
class Scaling:
    """The curves of `--scaling` for one model: time and memory against m, and against n_i.

    Each size goes through its range, which should be hundredfold, while the other stays at its lowest.
    """

    title: str
    setup: Callable[[int, int], Work]  # of m and n_i; the largest call should take a second or two at most
    _: KW_ONLY
    m: tuple[int, int]
    n_i: tuple[int, int]


Target = Cost | Speedup | Memory | Measured
Case = Gate | Target | Scaling


def lstsq(x: ArrayLike, y: ArrayLike) -> Work:
    """Least squares by NumPy: the usual yardstick, which makes times comparable between machines."""
    design = np.asarray(x, dtype=float)
    response = np.asarray(y, dtype=float)
    return Work(lambda: np.linalg.lstsq(design, response)[0])
