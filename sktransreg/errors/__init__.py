"""Error distributions."""
