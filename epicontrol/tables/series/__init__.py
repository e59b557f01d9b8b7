"""Tables over time: observations, policies and other values that change."""
