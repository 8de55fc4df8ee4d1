"""Substations as they are switched: from nodes, switches, taps and units to buses and branches, and back."""
