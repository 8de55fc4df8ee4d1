"""Finding errors of the model: a wrong status, tap, impedance or clock, a split bus, or a steady bias."""
