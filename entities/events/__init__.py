"""What can happen. Any entity may react to any of it, whichever layer it comes from."""
