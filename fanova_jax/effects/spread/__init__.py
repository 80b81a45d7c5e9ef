"""How much units vary at each site and in each group, and the default priors that rest on it."""
