"""How areas talk: messages, sweeps over the tree, the exact solve and the inline driver."""
