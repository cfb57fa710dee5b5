"""The sampler's chains on the host."""
