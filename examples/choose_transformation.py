"""
Choosing a transformation
=========================

Rank the families on Box and Cox's poisons, then look at λ and at the residuals.
"""

import matplotlib.pyplot as plt

from sktransreg import TransformedRegressor
from sktransreg.datasets import load_poisons
from sktransreg.model_selection import compare_transformations
from sktransreg.plotting import ProfileDisplay, ResidualDisplay

X, y = load_poisons(return_X_y=True)
table = compare_transformations(X, y)
print(table)

best = TransformedRegressor(table["transformation"][0]).fit(X, y)
untransformed = TransformedRegressor(lmbda=1).fit(X, y)
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
ProfileDisplay.from_estimator(best, ax=left)
left.set_title(f"The best family: {table['transformation'][0]}")
ResidualDisplay.from_estimator(untransformed, X, y, ax=middle)
middle.set_title("Untransformed: the spread grows")
ResidualDisplay.from_estimator(best, X, y, ax=right)
right.set_title("Transformed")
figure.savefig("choose_transformation.png", dpi=90)
