"""A scenario: read as a document, held against the schema, and built into a problem."""
