"""The scores-only core: `calibrate`, its result, and planning."""
