"""A folder for each job, with its model, learners, metrics and plots."""
