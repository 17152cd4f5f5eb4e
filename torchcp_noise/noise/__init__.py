"""What corrupts labels: noise models, and ways to estimate them."""
