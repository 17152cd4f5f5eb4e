"""Coverage from a few checked rows, with no model of the noise. docs/audit.md has the proof."""
