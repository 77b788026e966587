from torchsan.backends.interface import ABSENT as ABSENT
from torchsan.backends.interface import BROKEN as BROKEN
from torchsan.backends.interface import WRONG as WRONG
