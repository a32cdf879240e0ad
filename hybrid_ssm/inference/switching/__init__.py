"""Filters and smoothers for models that a Markov chain switches."""
