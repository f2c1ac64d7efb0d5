"""Segment a scene with an ONNX model: python neural_network.py MODEL.onnx STRIDE REACH OUT.zarr FILE...

The network takes the stored values as float32 (1, band, row, col) of any size, and returns a score for each class as
(1, class, row, col). STRIDE is its total pooling, and REACH is half its receptive field. It needs onnxruntime.
"""

import sys
from functools import cache
from pathlib import Path

import numpy as np
import onnxruntime

import tilestream as ts

model, stride, reach, output, *files = sys.argv[1:]
weights = Path(model).read_bytes()  # As bytes it travels to a cluster, and a run resumes only with the same ones.


@cache
def session():
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # The tiles fill the cores already.
    return onnxruntime.InferenceSession(weights, options, providers=["CPUExecutionProvider"])


def network(pixels, valid):
    image = np.where(valid, pixels, 0).astype(np.float32)
    return session().run(None, {session().get_inputs()[0].name: image[None]})[0][0]


classes = session().get_outputs()[0].shape[1]
steps = [
    # pixel_bytes is the network's peak memory: about 4 bytes for each channel that is alive at full resolution.
    ts.Map(
        network, name="scores", channels=classes, align=int(stride), halo=int(reach), pixel_bytes=600, check_halo=True
    ),
    ts.Map(lambda scores: scores.argmax(axis=0), name="classes", source="scores", dtype="uint8"),
]
result = ts.Pipeline(steps).run(files, output, progress=True)
print(f"{classes} classes in {output}/classes, and their scores in {output}/scores")
