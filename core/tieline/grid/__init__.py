"""The network model, its partition into areas, and the message tree."""
