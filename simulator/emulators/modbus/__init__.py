"""Simulated Modbus devices, on loopback. Their register maps are written apart from the adapters'."""
