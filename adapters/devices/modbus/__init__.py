"""Devices on Modbus TCP: by SunSpec's models, or by registers that the site file maps."""
