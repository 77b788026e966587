"""What a method has learned, in one type for each kind of method."""
