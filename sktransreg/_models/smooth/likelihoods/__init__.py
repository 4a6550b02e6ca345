"""What each row says about the predictors: its log-likelihood, its scores and its information."""
