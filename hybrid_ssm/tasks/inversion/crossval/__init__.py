"""Cross-validation of inverters."""
