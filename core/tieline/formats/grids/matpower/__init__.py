"""MATPOWER cases, and the part of MATLAB in which they are written."""
