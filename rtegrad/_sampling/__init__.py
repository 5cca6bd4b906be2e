"""Chunks of work, where they run, and the statistics of their sums."""
