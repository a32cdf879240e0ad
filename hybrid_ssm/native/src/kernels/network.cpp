// The extended Kalman filter and smoother through an MLP.
#include "extended.hpp"

KERNEL(network_filter) { ssm::Extended<ssm::NetworkBank>::run(call); }
