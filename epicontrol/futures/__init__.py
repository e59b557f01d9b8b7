"""What a policy does in many futures, each of which is one set of values for the uncertain parameters."""
