"""What lies outside the program: devices, other processes, Ctrl-C and the disk."""
