"""Recognition of connected digits."""
