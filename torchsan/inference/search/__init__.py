"""The search over clusterings that takes the place of many restarts."""
