"""What the commands do with operators' own bundles: show one, or rehearse with several."""
