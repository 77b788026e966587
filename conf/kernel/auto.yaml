# gaussian, unless a column is text or has two values and none of gaussian's keys is set.
defaults:
  - gaussian
  - _self_

auto: true
