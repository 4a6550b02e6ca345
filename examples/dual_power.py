"""
Box-Cox and the dual power
==========================

Box-Cox against the dual power, on Yang's two data sets.

At a negative λ, Box-Cox's range has a ceiling, and quantiles that reach it are infinite, with a
warning. The dual power has no ceiling.
"""

import matplotlib.pyplot as plt
import numpy as np

from sktransreg import TransformedRegressor
from sktransreg.datasets import load_execution_times, load_strikes
from sktransreg.distributions import transnorm

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
constant, days = load_strikes(return_X_y=True)
load, seconds = load_execution_times(return_X_y=True)
day_grid, load_grid = np.linspace(0.5, 230, 400), np.linspace(0, 9, 100)

for family in ("box-cox", "dual-power"):
    strikes = TransformedRegressor(family).fit(constant, days)
    survival = 1 - strikes.predict_cdf(np.ones((400, 1)), day_grid)
    left.plot(day_grid, survival, label=f"{family}, λ = {strikes.lambda_:.2f}")

    times = TransformedRegressor(family).fit(load, seconds)
    label = f"{family}, λ = {times.lambda_:.2f}"
    right.plot(load_grid, times.predict(load_grid[:, None], quantile=0.9), label=label)
    right.fill_between(
        load_grid, *times.predict_interval(load_grid[:, None], 0.9).clip(0, 1e5).T, alpha=0.2
    )
    print(f"{family}: AIC {strikes.aic_:.2f} on the strikes, {times.aic_:.2f} on the times")

left.step(np.sort(days), 1 - np.arange(1, 63) / 62, where="post", color="0.3", label="Observed")
left.set(xlabel="Days", title="Share of strikes still going")
left.legend()
duration = transnorm(*transnorm.fit(days))
middle.plot(day_grid, duration.hazard(day_grid), color="C1")
middle.set(xlabel="Days", title="Their hazard, by the dual power", ylim=(0, None))
right.scatter(load, seconds, s=14, color="0.3")
right.set(
    xlabel="System load", title="0.9-quantile of seconds to run", yscale="log", ylim=(50, 5e4)
)
right.legend(loc="upper left")
figure.savefig("dual_power.png", dpi=90)
print(
    f"The commonest strike lasts {duration.mode():.1f} days, and the mean is {duration.mean():.1f}."
)
