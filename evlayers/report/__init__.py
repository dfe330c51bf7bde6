"""A run's results for people: in words, and as one HTML file."""
