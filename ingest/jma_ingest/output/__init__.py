"""Write the answers to queries as tables, pictures and exported files."""
