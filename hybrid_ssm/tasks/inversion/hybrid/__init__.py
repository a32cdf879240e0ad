"""Inversion by a neural encoder and a Kalman smoother."""
