"""The emulator as one file that needs only NumPy."""
