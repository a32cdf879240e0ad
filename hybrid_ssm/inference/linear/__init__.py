"""Filters and smoothers for linear-Gaussian models."""
