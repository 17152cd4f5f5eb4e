"""From scores and labels to signed counts: exact, as a histogram, or as a sketch."""
