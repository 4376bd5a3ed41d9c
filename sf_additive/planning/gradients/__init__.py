"""The derivatives of a plan by the parameters of its circuit."""
