"""YAML, dicts and overrides in; a document that knows its lines out."""
