"""What people ask of a store: tables, pictures and cut-outs."""
