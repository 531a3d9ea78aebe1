"""The independent checker, and the trace files that it can judge again."""
