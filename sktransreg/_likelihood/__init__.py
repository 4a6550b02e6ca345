"""Maximum likelihood: the normal model by profiling, and the general truncated model."""
