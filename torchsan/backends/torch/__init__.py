"""The sweep by torch's operators, for any kernel and any device."""
