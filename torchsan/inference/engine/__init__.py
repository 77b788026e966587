"""The variational state, the sweep over rows, and the CAVI step built on them."""
