"""Correcting a model's outputs with a few checked rows. docs/learning.md has the method."""
