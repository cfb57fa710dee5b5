"""The machine: compiling, the cache, devices, memory and files."""
