"""Filters and smoothers for models whose dynamics or observation is any function."""
