"""The algorithms, each written as the program of one area."""
