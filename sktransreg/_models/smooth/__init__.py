"""The smooth model: location, scale and shape as penalised functions of the columns."""
