"""`track`: a Kalman filter on power-flow coordinates, in zones, which learns its own process noise."""
