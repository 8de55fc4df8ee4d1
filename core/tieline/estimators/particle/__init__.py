"""The reduced-order distributed unscented particle filter (Asif, Mohammadi and Saxena), and the dynamics it follows."""
