"""All that one area's node is given, and how it is made."""
