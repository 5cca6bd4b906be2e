"""The methods. Each turns a problem into an estimate."""
