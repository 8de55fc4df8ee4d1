"""Users' tables: readings, areas and parameters, as people and their tools write them."""
