path: null # null: a built-in simulation
group: null
features: null # names, or patterns such as y*; null: a column of vectors, or the numeric columns
vectors: null # a .npy, .safetensors or .pt file with a vector for each row of the table
describe: [] # numeric columns that get the same transform, medians and tests, but are not fitted
batch: null # a column of the table or the sample sheet, such as the day; its effects are removed
labels: null # a column of known populations, empty where unknown; the others are labelled like them
weights: null # a column of survey weights or frequencies
weight_type: auto # sampling or frequency; needed if they are all whole numbers
covariates: [] # with model.classes: columns whose effects on the classes are given as odds ratios
keep: [] # columns to carry into the results
sample_sheet: null # a table of facts about the groups, to carry into groups.csv
sample_column: null # the sheet's column of group labels; null: the one that matches most groups
extras: [] # further numeric columns, for a kernel to read
layout: long # files: each file is a group; wide: each column is a group
missing: refuse # or drop such rows, or marginalize: score them on the cells that they have
missing_codes: [] # numbers that stand for an empty cell, such as [-999]
keep_na: null # true: "NA" in a CSV file or a workbook is a name, and not an empty cell
keep_codes: null # true: a far value such as -999 was measured, and is no code for an empty cell
transform: null # a name, or {feature: name}: log, log1p, standardize, probit, minmax_probit, arcsinh
cofactor: null # of arcsinh: a number, or {feature: number}; 5 by default
components: null # fit this many principal components instead of the features
min_group_size: null
max_group_size: null
encoding: null
delimiter: null
decimal: null # point or comma
sheet: null
compensate: null # true: apply each FCS file's spillover matrix
matrix: null # of AnnData: X (the default), raw, a layer, or an obsm entry such as X_pca
value_labels: null # false: keep the codes of an SPSS, Stata, SAS or R file
store: null # a folder for the rows on disk; null: one under runs/stores, if the files are large
in_place: null # true: fit Parquet or Arrow files where they lie; null: if they are large
holdout: null # a fraction of the rows to leave out of the fit and score
