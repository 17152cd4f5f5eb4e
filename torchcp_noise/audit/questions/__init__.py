"""What an audit can be asked: a report, a mean, a comparison, a safe cut, and drift."""
