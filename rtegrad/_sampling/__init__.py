"""Chunks of work, where they run, and how samples are allocated."""
