"""Metrics, significance tests and plots."""
