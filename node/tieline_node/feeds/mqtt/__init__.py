"""MQTT on paho-mqtt: the connection to a broker, and scans as JSON."""
