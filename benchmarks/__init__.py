"""Measurements of speed and coverage. Run each as `python -m benchmarks.<name>`."""
