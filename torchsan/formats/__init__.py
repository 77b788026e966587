"""The stored formats: their file names, keys and tags, and the migrations from earlier versions.

Every string in this package is a part of a format, which docs/formats.md describes. To change one,
raise `VERSION` and add a migration. The rest of the code may rename whatever it likes.
"""

VERSION = 4  # of the saved fit, the checkpoint and the store
