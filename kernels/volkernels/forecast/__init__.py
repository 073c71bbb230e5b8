"""Predictive distributions of the return summed over a horizon."""
