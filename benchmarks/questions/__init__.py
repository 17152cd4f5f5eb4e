"""The questions that an audit answers, beside the checks alone and other libraries."""
