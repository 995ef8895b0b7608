"""What the experiments share: plants, yardsticks, compilers and tables."""
