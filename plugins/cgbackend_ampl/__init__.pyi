from ._reader.errors import NlError
from ._reader.model import NlModel, read_nl

__all__ = ["NlError", "NlModel", "read_nl"]
