"""
Quickstart
==========

Quantiles of stopping distance, with intervals that allow for having estimated λ.
"""

import matplotlib.pyplot as plt
import numpy as np

from sktransreg import TransformedRegressor
from sktransreg.datasets import load_stopping_distances
from sktransreg.plotting import QuantileBandDisplay

X, y = load_stopping_distances(return_X_y=True)
model = TransformedRegressor().fit(X, y)
print(model.summary())

print("\n95% intervals for quantiles of the stopping distance, in feet")
print(f"{'mph':>4}{'quantile':>10}{'estimate':>10}{'plugin':>18}{'corrected':>18}{'default':>18}")
for speed in (5, 15, 30):
    for p in (0.05, 0.5, 0.95):
        line = f"{speed:4}{p:10}{model.predict([[speed]], quantile=p)[0]:10.1f}"
        for method in ("plugin", "corrected", "auto"):
            lower, upper = model.predict_interval([[speed]], quantile=p, method=method)[0]
            line += f"{lower:.1f} to {upper:.1f}".rjust(18)
        print(line)

figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
speeds = np.array([[4.0], [30.0]])
bands = QuantileBandDisplay.from_estimator(model, speeds, quantiles=(0.05, 0.5, 0.95), ax=ax)
for p, curve in zip(bands.quantiles, bands.lines_, strict=True):
    plugin = model.predict_interval(bands.grid[:, None], quantile=p, method="plugin")
    dotted = ax.plot(bands.grid, plugin, ":", color=curve.get_color(), linewidth=1)
dotted[0].set_label("Plug-in limits, which take λ as known")
ax.scatter(X, y, s=14, color="0.3")
ax.set(xlabel="Speed (mph)", ylabel="Stopping distance (feet)", ylim=(0, None))
ax.set_title(f"Quantiles with 95% confidence bands, λ = {model.lambda_:.2f}")
ax.legend()
figure.savefig("quickstart.png", dpi=100)
print("\nSaved quickstart.png")
