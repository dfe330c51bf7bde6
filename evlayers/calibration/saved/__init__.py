"""Trained runs, and how they are kept on disk."""
