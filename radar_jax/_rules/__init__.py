"""What a step does, what ends an epoch and what sets the next."""
