"""How areas talk: the group, messages, collectives over the tree, the exact solve and the inline driver."""
