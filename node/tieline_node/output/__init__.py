"""What a live node does with its estimates: storing and publishing."""
