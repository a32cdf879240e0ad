"""Estimation for any model: the EM loop, sufficient statistics and M-steps."""
