"""One Lightning module for each job."""
