"""What a model is: its equations, its flows, and what is known of their structure."""
