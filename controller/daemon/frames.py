"""Messages between the daemon and its solver's process."""

import pickle
import struct

FRAME = struct.Struct("!Q")  # the length of the pickle that follows


def framed(message: object) -> bytes:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return FRAME.pack(len(data)) + data
