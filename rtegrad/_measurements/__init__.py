"""What can be measured, one file to a kind."""
