"""What amends the order of any policy."""
