# CAVI or, above two million rows, SVI. Changing a key that only CAVI has chooses CAVI.
defaults:
  - cavi
  - _self_
auto: true
