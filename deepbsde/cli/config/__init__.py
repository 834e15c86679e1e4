"""From Hydra's configuration to a job that is known to be valid."""
