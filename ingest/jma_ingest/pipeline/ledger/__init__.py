"""The ledger records what became of each delivery."""
