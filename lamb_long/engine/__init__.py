"""The host side of sampling: padded arrays, the start, the chains and their draws."""
