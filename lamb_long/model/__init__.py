"""The model on the host: its families and priors, and a panel as the kernels' arrays."""
