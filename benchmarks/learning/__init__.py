"""What `audit.learn` and `NoisyCrossEntropy` gain. docs/learning.md has the commands."""
