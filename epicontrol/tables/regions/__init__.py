"""Tables by region: who lives where, and where they spend their time."""
