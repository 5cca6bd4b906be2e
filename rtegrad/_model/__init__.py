"""The mathematics, as frozen dataclasses."""
