"""Result folders, figures and tables."""
