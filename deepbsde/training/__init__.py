"""Learning V and Z with Lightning."""
