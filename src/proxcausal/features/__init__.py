"""From roles to features: the kernels and blocks that methods and checks share."""
