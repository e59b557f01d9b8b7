"""Results as pandas frames, and the result folder."""
