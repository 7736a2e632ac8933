"""Make a `Work` of a call in R, so that R's packages can be peers."""

import pandas as pd

from workbench.bench.case import Work
from workbench.study.r.session import RSession

# R reports its own CPU time, so that neither the exchange of data nor a busy machine counts against it.
_TIMED_CALL = """
.spent <- system.time(fit <- {{ {call} }}, gcFirst = FALSE)
list(seconds = sum(.spent[c("user.self", "sys.self")]), answer = as.numeric({answer}))
"""


def in_r(frame: pd.DataFrame, call: str, *, answer: str, prepare: str = "", per: float = 1) -> Work:
    """Time the R code `call`, which sees `frame` under the name `data`.

    The R code `prepare` runs once beforehand, untimed. The R code `answer` takes the numbers to compare
    from the call's value, which it sees under the name `fit`.
    """
    session = RSession()
    session.run(f"suppressMessages({{ {prepare}\n }}); NULL", data=frame)
    code = _TIMED_CALL.format(call=call, answer=answer)
    return Work(
        lambda: session.run(code),
        answer=lambda result: result["answer"],
        seconds=lambda result: result["seconds"],
        per=per,
        close=session.close,
    )
