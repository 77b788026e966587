"""What a method has learned, as a variational, sampled or Pyro-trained posterior."""
