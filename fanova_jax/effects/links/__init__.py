"""Links between the types of a point pattern, and the latent model that they make."""
