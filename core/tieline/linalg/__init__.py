"""Compiled sparse algebra on 2x2 blocks, one block row per bus."""
