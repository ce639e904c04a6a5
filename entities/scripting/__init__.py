"""What a script is handed. These objects have the members that the manual describes, and no others."""
