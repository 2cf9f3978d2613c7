"""What all four models share: the driver, the iteration loop, the declaration of fields, devices and memory."""
