"""The formats that PowSyBl reads: PSS/E RAW, CGMES, UCTE and XIIDM."""
