"""Every change to a scan between its counts and its reconstruction."""
