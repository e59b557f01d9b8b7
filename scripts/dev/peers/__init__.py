"""Hand-written solutions that the benchmark runs beside epicontrol. None uses the engine."""
