# The SAN paper's transforms of its raw Spotify table (github.com/Fradenti/SAN4BA).
defaults:
  - table
  - _self_

path: ???
group: FA
features: [duration_ms, energy, speechiness]
keep: [name]
transform:
  duration_ms: minmax_probit
  energy: probit
  speechiness: probit
missing: drop # scores of exactly 0 or 1 are silence or applause, and have no probit
min_group_size: 50
