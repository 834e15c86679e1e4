"""Problems that were written one by one, of kinds that no random study draws."""
