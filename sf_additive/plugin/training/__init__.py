"""Programs with free parameters: gradients, losses and kernels."""
