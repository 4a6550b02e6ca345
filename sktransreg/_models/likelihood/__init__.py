"""The row log-likelihoods of the parametric models, with their derivatives."""
