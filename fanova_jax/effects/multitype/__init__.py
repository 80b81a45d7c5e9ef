"""Links between the types of a point pattern."""
