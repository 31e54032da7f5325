"""TensorBoard's event file. It is written in the caller's thread, so that a full disk is an error like any other."""

import io
import os
import socket
import struct
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from neuralfe.result import Array
from neuralfe.runtime.storage import append

_BINS = 30
_SECONDS_BETWEEN_WRITES = 2.0


class Events:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        # TensorBoard reads the files in the order of their names.
        seconds, rest = divmod(time.time_ns(), 10**9)
        self.path = folder / f"events.out.tfevents.{seconds:010d}.{rest:09d}.{socket.gethostname()}.{os.getpid()}"
        self._waiting, self._written_at = io.BytesIO(), -_SECONDS_BETWEEN_WRITES
        self._add(file_version="brain.Event:2")

    def scalar(self, name: str, value: float, step: int) -> None:
        self._add(step=step, summary=summary.scalar(name, value))

    def histogram(self, name: str, values: Array, step: int) -> None:
        size = float(abs(values).max())
        # Equal values leave no range to divide.
        bins = _BINS if values.std() > 1e-9 * size else [values.min() - 0.05 * size - 1e-12, values.max() + 0.05 * size]
        self._add(step=step, summary=summary.histogram(name, values, bins))

    def picture(self, name: str, png: bytes, step: int) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        self._add(step=step, summary=Summary(value=[Summary.Value(tag=name, image=image)]))

    def _add(self, **fields: Any) -> None:
        RecordWriter(self._waiting).write(Event(wall_time=time.time(), **fields).SerializeToString())
        if time.perf_counter() - self._written_at > _SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> None:
        content, self._waiting, self._written_at = self._waiting.getvalue(), io.BytesIO(), time.perf_counter()
        if content:
            append(self.path, content)
