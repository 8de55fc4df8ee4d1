"""An estimate as a solved power-flow case."""
