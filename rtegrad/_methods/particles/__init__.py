"""What the particle methods share: runs, rounds, replicates and chunks."""
