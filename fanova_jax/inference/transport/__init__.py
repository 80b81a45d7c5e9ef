"""The transport sampler, for models whose fields are sampled."""
