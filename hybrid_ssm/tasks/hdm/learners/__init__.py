"""The ways to learn a hidden dynamic model."""
