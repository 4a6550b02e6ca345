"""The design, the part that each column plays, and the training sample."""
