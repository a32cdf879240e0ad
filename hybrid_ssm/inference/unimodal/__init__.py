"""What the linear and the nonlinear filters share: recursions on a single Gaussian belief."""
