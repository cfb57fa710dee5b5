"""What either method produces, and the clusters that are read from it."""
