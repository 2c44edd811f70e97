"""The page that `lsq edit` serves, and its server."""
