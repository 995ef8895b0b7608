"""What every layer uses: checked tensors, coordinates, and the envelope of saved files."""
