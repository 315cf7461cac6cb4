"""Between an image and the raw bytes that a flasher takes or gives."""
