"""The paper's network in the paper's library: Debian's libfann2, in single precision."""

import ctypes
from contextlib import contextmanager
from ctypes import POINTER, c_float, c_int, c_uint, c_void_p

import numpy as np

SIGMOID_SYMMETRIC = 5
_FLOATS = POINTER(c_float)
_FILL = ctypes.CFUNCTYPE(None, c_uint, c_uint, c_uint, _FLOATS, _FLOATS)
_SIGNATURES = {
    "create_standard_array": (c_void_p, c_uint, POINTER(c_uint)),
    "create_train_from_callback": (c_void_p, c_uint, c_uint, c_uint, _FILL),
    "set_activation_function_hidden": (None, c_void_p, c_int),
    "set_activation_function_output": (None, c_void_p, c_int),
    "train_epoch": (c_float, c_void_p, c_void_p),
    "run": (_FLOATS, c_void_p, _FLOATS),
    "destroy": (None, c_void_p),
    "destroy_train": (None, c_void_p),
}


def _library():
    try:
        library = ctypes.CDLL("libfloatfann.so.2")
    except OSError:
        raise SystemExit("libfann is missing. Install it: apt-get install libfann2") from None
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, f"fann_{name}")
        function.restype, function.argtypes = result, arguments
    return library


def _by_row(values):
    return np.ascontiguousarray(values.T, np.float32)


class Fann:
    """Arrays are laid out as the built-in's, so the last input is a constant, which FANN adds."""

    def __init__(self, library, network, data, outputs):
        self._library, self._network, self._data, self._outputs = library, network, data, outputs

    def train(self, epochs):
        for _ in range(epochs):
            self._library.fann_train_epoch(self._network, self._data)

    def predict(self, inputs):
        def best(row):
            scores = self._library.fann_run(self._network, row.ctypes.data_as(_FLOATS))
            return np.argmax(scores[: self._outputs])

        return np.array([best(row) for row in _by_row(inputs[:-1])])


@contextmanager
def loaded(inputs, targets, hidden):
    """An untrained network, with its rows. Full-batch iRPROP- is the library's default."""
    library, inputs, targets = _library(), _by_row(inputs[:-1]), _by_row(targets)

    def fill(row, _inputs, _outputs, to_inputs, to_outputs):
        ctypes.memmove(to_inputs, inputs[row].ctypes.data, inputs[row].nbytes)
        ctypes.memmove(to_outputs, targets[row].ctypes.data, targets[row].nbytes)

    sizes = [inputs.shape[1], *hidden, targets.shape[1]]
    network = library.fann_create_standard_array(len(sizes), (c_uint * len(sizes))(*sizes))
    data = library.fann_create_train_from_callback(len(inputs), sizes[0], sizes[-1], _FILL(fill))
    library.fann_set_activation_function_hidden(network, SIGMOID_SYMMETRIC)
    library.fann_set_activation_function_output(network, SIGMOID_SYMMETRIC)
    try:
        yield Fann(library, network, data, sizes[-1])
    finally:
        library.fann_destroy_train(data)
        library.fann_destroy(network)
