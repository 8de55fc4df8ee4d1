"""IEC 60870-5-104 as a controlling station that only listens, on hat-drivers."""
