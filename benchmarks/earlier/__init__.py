"""The checkout against an earlier commit, which the variable COMMIT names."""
