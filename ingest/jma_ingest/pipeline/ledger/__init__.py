"""This package has the ledger, which records what became of each delivery."""
