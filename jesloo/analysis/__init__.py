"""What a fitted emulator is worth: validation and pictures."""
