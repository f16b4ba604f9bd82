"""What leaves the sliding window, and how the global graph sums it up."""
