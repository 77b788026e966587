"""The innermost loops, as machine code for this processor or GPU."""
