"""What users call. Each function and method only documents, and calls, the code beneath."""
