"""Any file as bytes or as text, and the trouble that the system may give."""
