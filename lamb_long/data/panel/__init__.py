"""The coded measurements, and all that is needed to code new ones alike."""
