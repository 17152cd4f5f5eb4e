"""The mathematics of corrections, as stateless functions."""
