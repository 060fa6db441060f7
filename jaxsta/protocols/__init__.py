"""What input to apply, and when. Protocols hold only data."""
