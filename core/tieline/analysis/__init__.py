"""What the meters can see, and which of them to believe."""
