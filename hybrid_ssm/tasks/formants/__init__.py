"""Formants with error bars, from audio alone."""
