"""Bring deliveries from an archive on the web to a folder, and on into the stores."""
