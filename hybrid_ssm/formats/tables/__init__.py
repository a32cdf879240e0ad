"""Tables, matrices and tracks of numbers."""
