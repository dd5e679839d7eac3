"""What the daemon keeps on disk, and how it is read back."""
