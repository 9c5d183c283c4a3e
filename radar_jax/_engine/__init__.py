"""Dual averaging in epochs: the state, its steps, and norms over pytrees."""
