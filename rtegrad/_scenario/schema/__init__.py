"""The keys of a scenario, and the values that each takes."""
