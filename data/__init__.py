"""Parameter tables and France 2020 data. SOURCES.md gives their origin and licence."""
