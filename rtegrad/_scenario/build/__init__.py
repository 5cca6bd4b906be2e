"""Valid keys in; a problem and its settings out."""
