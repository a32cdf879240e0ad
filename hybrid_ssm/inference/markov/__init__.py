"""Markov chains: hidden, seen through noise, or modulating a linear system."""
