"""Splits a grid, starts its nodes and checks their result. Its public interface is the `tieline` command."""
