"""Filters and smoothers, as functions on tensors."""
