"""Commands that only parse, call and show."""
