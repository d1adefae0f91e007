"""Reading images, auditing their headers, geometry and masks."""
