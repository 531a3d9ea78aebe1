"""Traffic: which packets to send, sending them, and the ledger that accounts for each."""
