"""The distributed MAP filter of Sun, Fu, Wang, Zhang and Marelli (2016)."""
