"""Independent random streams that are known by name, so that no draw depends on what else is drawn."""

import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Streams:
    """A tree of streams under one seed. `path` leads from its root to this branch."""

    entropy: int
    path: tuple[object, ...] = ()

    def branch(self, name: object) -> "Streams":
        """Return the streams under a further name or number."""
        return Streams(self.entropy, (*self.path, name))

    def generator(self, name: object) -> np.random.Generator:
        """Return a new generator, at the start of the stream with this name or number."""
        key = repr([str(part) for part in (self.entropy, *self.path, name)])
        return np.random.default_rng(int.from_bytes(hashlib.sha256(key.encode()).digest()))
