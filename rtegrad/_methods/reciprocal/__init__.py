"""`reciprocal`: one field for each source and each detector, and their products."""
