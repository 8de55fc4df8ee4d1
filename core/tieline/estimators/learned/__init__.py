"""Kalman filters on models learned from history (Hossain and Naeini), which need no grid."""
