"""Training a source detector."""
