"""How operators, each with a model of its own, become one group."""
