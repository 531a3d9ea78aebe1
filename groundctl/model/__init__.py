"""What the parts of the ground share: shells by name, traces, faults and users' files."""
