"""R's Aalen-Johansen incidences and Kaplan-Meier quantiles, on real data with one category.

`python -m tests.reference_competing` asks R again. That needs its survival and jsonlite.
"""

import json
from functools import cache

from .helpers import DATA
from .reference_averages import LIVES, columns
from .reference_r import _ask

# The data set, the category, the time, the cause (0 for a running row), and the time asked about.
CAUSES = {
    "mgus2": (
        ("survival", "mgus2"),
        "sex",
        "pstat * ptime + (1 - pstat) * futime",
        "pstat + 2 * death * (1 - pstat)",
        240,
    ),
    "pbc": (("survival", "pbc"), "sex", "time", "status", 2500),
    "Melanoma": (("MASS", "Melanoma"), "ulcer", "time", "(status != 2) * (status + 1) / 2", 2500),
    "transplant": (
        ("survival", "transplant"),
        "abo",
        "futime + 1",
        "1 * (event == 'death') + 2 * (event == 'ltx') + 3 * (event == 'withdraw')",
        365,
    ),
}
LEVEL = 0.3


@cache
def answers():
    return json.loads((DATA / "competing.json").read_text(encoding="utf-8"))


def write():
    found = {}
    for name, (*line, at) in CAUSES.items():
        X, time, cause = columns(*line)
        program = f"""library(survival)
            s <- summary(survfit(Surv(y, factor(cause)) ~ x0, d), times = {at})
            list(incidences = t(s$pstate[, -1]), errors = t(s$std.err[, -1]))"""
        found[name] = _ask(program, X.to_numpy(float), y=time, cause=cause)
    for name, (source, category, time, event, _, entry) in LIVES.items():
        X, time, event, entry = columns(source, category, time, event, entry)
        program = f"""library(survival)
            fit <- survfit(Surv(entry, y, event) ~ x0, d, conf.type = "plain")
            lapply(quantile(fit, {LEVEL}), as.vector)"""
        entry = 0 * time if entry is None else entry
        found[f"{name} quantile"] = _ask(
            program, X.to_numpy(float), y=time, event=event, entry=entry
        )
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
    (DATA / "competing.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    write()
