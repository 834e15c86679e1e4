"""What is asked: the diffusion, its costs and where it stops."""
