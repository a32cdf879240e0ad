"""Inversion by jump Markov linear systems."""
