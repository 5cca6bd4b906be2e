"""The walk through tissue, which serves `coupled` and `reciprocal` alike."""
