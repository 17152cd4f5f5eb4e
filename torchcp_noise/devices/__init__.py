"""What depends on the device, or on other processes."""
