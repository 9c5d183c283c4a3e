"""Confidence intervals for the columns that `infer` names."""
