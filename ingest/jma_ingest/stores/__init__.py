"""What a store is: its layout, arrays and files, and reading them by label."""
