"""Readers of frames and arguments, the design, and the training sample."""
