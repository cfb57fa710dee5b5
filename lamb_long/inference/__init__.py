"""From a panel to a posterior, by sampling or by variational inference."""
