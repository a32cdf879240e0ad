"""Sufficient statistics, M-steps and parameter filters."""
