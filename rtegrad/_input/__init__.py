"""What all input shares: spellings, limits, and checks on values."""
