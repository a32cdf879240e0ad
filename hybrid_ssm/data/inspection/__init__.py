"""What a file or a corpus holds, what is wrong with it, and the settings that it needs."""
