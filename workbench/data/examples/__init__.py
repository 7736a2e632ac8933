"""Small published data sets, for trying the estimators."""

from pathlib import Path

import pandas as pd

from workbench.errors import require_choice


def example(name: str) -> pd.DataFrame:
    """One of the example tables, with a row for each visit.

    Parameters
    ----------
    name
        One of these:

        - `cbpp`: cases of a cattle disease in 15 herds (Lesnoff et al. 2004, through lme4).
        - `diary`: mood at up to six beeps a day, on five days, of 30 people (simulated for this project).
        - `dietox`: weights of 72 pigs (Lauridsen et al. 1999, through geepack).
        - `dyestuff2`: yields whose batch variance is estimated as zero (Box and Tiao 1973, through lme4).
        - `egsingle`: maths scores of 1,721 pupils in 60 schools (Sustaining Effects Study, through mlmRev).
        - `epilepsy`: counts of seizures (Thall and Vail 1990, through MASS).
        - `fev`: a simulated two-arm trial with missed visits (the R package mmrm).
        - `grouped_binary`: binary responses in three latent groups (simulated for this project).
        - `milk`: protein in the milk of 79 cows (Diggle, Liang and Zeger 1994, through nlme).
        - `ohio`: wheeze in 537 children (Fitzmaurice and Laird 1993, through geepack).
        - `orthodont`: dental growth of 27 children (Potthoff and Roy 1964, through nlme).
        - `penicillin`: 24 plates crossed with 6 samples (Davies and Goldsmith 1972, through lme4).
        - `sleepstudy`: reaction times under sleep restriction (Belenky et al. 2003, through lme4).
        - `verbagg`: binary answers of 316 people to 24 items (De Boeck and Wilson 2004, through lme4).

    Returns
    -------
    pandas.DataFrame
        A new copy of the table.

    Examples
    --------
    >>> import workbench as wb
    >>> sleep = wb.example("sleepstudy")
    >>> len(sleep), list(sleep.columns)
    (180, ['Reaction', 'Days', 'Subject'])
    """
    from workbench.data.files.read import read_table

    files = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.csv"))}
    require_choice("example", name, files)
    return read_table(files[name])
