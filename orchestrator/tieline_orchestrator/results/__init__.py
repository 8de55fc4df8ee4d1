"""From the areas' reports or stores to checked result files."""
