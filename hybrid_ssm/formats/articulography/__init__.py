"""Articulograph recordings."""
