"""Model-based enhancement of noisy speech."""
