"""Training and scoring as a job: its processes, its folder, its results, and how it stops."""
