"""What is behind gmrfcore.jax and gmrfcore.pytensor."""
