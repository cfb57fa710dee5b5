"""The Gibbs blocks, and the sweep that runs them."""
