"""
Unequal variances
=================

A variance that grows with speed, and a transformation, as rival accounts of the same spread.
"""

import matplotlib.pyplot as plt

from sktransreg import TransformedRegressor
from sktransreg.datasets import load_stopping_distances
from sktransreg.plotting import QuantileBandDisplay

X, y = load_stopping_distances(return_X_y=True, as_frame=True)
models = {
    "λ alone": TransformedRegressor(),
    "Variance alone": TransformedRegressor(lmbda=1, variance="exponential"),
    "Both": TransformedRegressor(variance="exponential", variance_features=["speed"]),
}
figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    model.fit(X, y)
    QuantileBandDisplay.from_estimator(model, X, y, quantiles=(0.5, 0.9), ax=ax)
    ax.set(title=f"{name}: λ = {model.lambda_:.2f}, AIC {model.aic_:.1f}", ylim=(0, 160))
figure.savefig("unequal_variances.png", dpi=90)

print(models["Both"].summary())
print("\nIs the variance constant, given a free λ?", models["Both"].lr_test({"gamma[speed]": 0}))
