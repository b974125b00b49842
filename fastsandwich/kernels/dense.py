"""The matrix product that the other kernels share."""

from fastsandwich.arrays import Matrix
from fastsandwich.kernels import kernel

# Rows in a block: a dozen columns of this length stay in the first-level cache.
BLOCK = 256


@kernel
def add_gram(block: Matrix, length: int, gram: Matrix) -> None:
    """Add x x' to `gram`, for x = block[:, :length]. The upper triangle alone is valid."""
    size = block.shape[0]
    last = size - 1
    # Tiles of 2 x 3 make six products from five loads. At the edge a tile repeats the last row.
    for i in range(0, size, 2):
        i1 = min(i + 1, last)
        for j in range(i, size, 3):
            j1, j2 = min(j + 1, last), min(j + 2, last)
            s00 = s01 = s02 = s10 = s11 = s12 = 0.0
            for t in range(length):
                a0, a1 = block[i, t], block[i1, t]
                b0, b1, b2 = block[j, t], block[j1, t], block[j2, t]
                s00 += a0 * b0
                s01 += a0 * b1
                s02 += a0 * b2
                s10 += a1 * b0
                s11 += a1 * b1
                s12 += a1 * b2
            gram[i, j] += s00
            if j1 > j:
                gram[i, j1] += s01
            if j2 > j1:
                gram[i, j2] += s02
            if i1 > i:
                gram[i1, j] += s10
                if j1 > j:
                    gram[i1, j1] += s11
                if j2 > j1:
                    gram[i1, j2] += s12


@kernel
def mirror(gram: Matrix) -> None:
    """Copy the upper triangle onto the lower."""
    for i in range(gram.shape[0]):
        for j in range(i):
            gram[i, j] = gram[j, i]


@kernel
def load(data: Matrix, start: int, length: int, block: Matrix) -> None:
    """Copy data[:, start:start + length] into the front of `block`, as many rows as it has."""
    for j in range(block.shape[0]):
        source = data[j, start : start + length]
        for t in range(length):
            block[j, t] = source[t]
