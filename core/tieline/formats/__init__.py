"""Readers and writers. Units and labels are converted here and nowhere else."""
