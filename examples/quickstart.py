"""
Quickstart
==========

First a Box-Cox regression of stopping distance, with Yang and Tse's corrected confidence intervals.
Then the smooth model, on a raw frame of wages. It needs pandas.
"""

import matplotlib.pyplot as plt
import numpy as np

from sktransreg import SmoothTransformedRegressor, TransformedRegressor
from sktransreg.datasets import load_stopping_distances, load_wages
from sktransreg.inspection import average_effects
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

figure, (ax, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
speeds = np.array([[4.0], [30.0]])
bands = QuantileBandDisplay.from_estimator(model, speeds, quantiles=(0.05, 0.5, 0.95), ax=ax)
for p, curve in zip(bands.quantiles, bands.lines_, strict=True):
    plugin = model.predict_interval(bands.grid[:, None], quantile=p, method="plugin")
    dotted = ax.plot(bands.grid, plugin, ":", color=curve.get_color(), linewidth=1)
dotted[0].set_label("Plug-in limits, which take λ as known")
ax.scatter(X, y, s=14, color="0.3")
ax.set(xlabel="Speed (mph)", ylabel="Stopping distance (feet)", ylim=(0, None))
ax.set_title(f"Box-Cox regression, λ = {model.lambda_:.2f}")
ax.legend()

# A frame goes in as it is, with its columns of text.
X, y = load_wages(return_X_y=True, as_frame=True)
model = SmoothTransformedRegressor().fit(X, y)
print(f"\n{average_effects(model, X, what='mean', scale='ratio', features=['education', 'union'])}")
print("\n90% prediction intervals for two more wages, in dollars an hour")
print(model.predict_observation_interval(X[:2], alpha=0.1).round(2))

QuantileBandDisplay.from_estimator(model, X, y, feature="experience", yscale="log", ax=right)
right.set(title="The smooth model", ylabel="Dollars an hour")
figure.suptitle("Quantiles, with 95% confidence bands")
figure.savefig("quickstart.png", dpi=90)
print("\nSaved quickstart.png")
