"""All that is shaped by XLA or by a device. Nothing above this package knows where it runs."""
