"""From evidence to a threshold: one file for each method, their table, and the checks on T."""
