"""Time a call in R."""

import pandas as pd

from workbench.bench.case import Work
from workbench.study.r.session import RSession

# R reports its own CPU time, so that neither the exchange of data nor a busy machine counts against it.
_TIMED = """
.spent <- system.time(fit <- {{ {call} }}, gcFirst = FALSE)
list(seconds = sum(.spent[c("user.self", "sys.self")]), answer = as.numeric({answer}))
"""


def in_r(frame: pd.DataFrame, call: str, *, answer: str, prepare: str = "", per: float = 1) -> Work:
    """R's `call` on the frame `data`. `prepare` runs first, untimed; `answer` reads the result, `fit`."""
    session = RSession()
    session.run(f"suppressMessages({{ {prepare}\n }}); NULL", data=frame)
    code = _TIMED.format(call=call, answer=answer)
    return Work(
        lambda: session.run(code),
        answer=lambda result: result["answer"],
        seconds=lambda result: result["seconds"],
        per=per,
        close=session.close,
    )
