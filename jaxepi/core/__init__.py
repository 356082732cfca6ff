"""What a model is, and the checks and tracing tools that every layer shares."""
