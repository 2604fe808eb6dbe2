"""Runs the calls that support/remote.py sends, on the compiled core of this Python.

The core knows tensors by a few attributes alone, so torch need not be installed here.
"""

import ctypes
import pickle
import sys
from types import SimpleNamespace

DTYPES = ("float32", "float64", "float16", "bfloat16", "int64", "int32", "int8", "bool")
torch = sys.modules["torch"] = SimpleNamespace(**{name: object() for name in DTYPES})


class Tensor:
    device, is_cpu = "cpu", True

    def __init__(self, address, shape, strides, dtype):
        self.shape, self.dtype = shape, getattr(torch, dtype, None)
        self.data_ptr, self.stride = lambda: address, lambda: strides

    def __len__(self):
        return self.shape[0]


def unpack(x, storages):
    if isinstance(x, dict):
        start = storages[x["storage"]]
        address = ctypes.addressof(ctypes.c_char.from_buffer(start)) if start else 0
        return Tensor(address + x["offset"], x["shape"], x["strides"], x["dtype"])
    return [unpack(item, storages) for item in x] if isinstance(x, list) else x


def main():
    torch.get_num_threads = lambda: threads
    import _probsparse_cpu as core

    while sys.stdin.buffer.peek(1):
        name, arguments, storages, threads = pickle.load(sys.stdin.buffer)
        try:
            result = getattr(core, name)(*unpack(arguments, storages))
        except Exception as error:
            result = error
        pickle.dump((result, storages), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
