"""The CPU core of another Python, such as one for aarch64 under qemu. See tests/arm/."""

import ctypes
import functools
import pickle
import shlex
import subprocess

import torch


class Core:
    def __init__(self, command):
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(shlex.split(command), stdin=pipe, stdout=pipe)
        self.names = self.call("__dir__")

    def __getattr__(self, name):
        if name not in self.names:  # The ops ask whether a backend has a joined stage.
            raise AttributeError(name)
        return functools.partial(self.call, name)

    def request_huge_pages(self, address, size):
        """The memory is this process's."""

    def call(self, name, *arguments):
        storages = {}

        def pack(x):
            if not isinstance(x, torch.Tensor):
                return [pack(item) for item in x] if isinstance(x, (list, tuple)) else x
            address, size = x.untyped_storage().data_ptr(), x.untyped_storage().nbytes()
            storages[address] = bytearray(ctypes.string_at(address, size))
            return {
                "storage": address,
                "offset": x.storage_offset() * x.element_size(),
                "shape": tuple(x.shape),
                "strides": x.stride(),
                "dtype": str(x.dtype).removeprefix("torch."),
            }

        pickle.dump((name, pack(arguments), storages, torch.get_num_threads()), self.process.stdin)
        self.process.stdin.flush()
        result, storages = pickle.load(self.process.stdout)
        for address, data in storages.items():
            ctypes.memmove(address, bytes(data), len(data))
        if isinstance(result, Exception):
            raise result
        return result
