"""Moments and histograms of sampled values."""

from epiuq.checks import Array
from epiuq.compiled.cache import jit


@jit
def count_into(counts: Array, values: Array, centre: Array, scale: Array) -> None:
    """Row by row, bins are equal steps of z / (1 + |z|), where z = (value − centre) / scale."""
    bins = counts.shape[1]
    for row in range(len(values)):
        for value in values[row]:
            distance = value - centre[row]
            position = 0.5 * bins * (1 + distance / (scale[row] + abs(distance)))
            if position >= 0:
                counts[row, min(int(position), bins - 1)] += 1


@jit
def describe_rows(rows: Array, out: Array) -> None:
    """Fill out[:, row] with the lowest value, the highest, the mean and the squared deviations' sum."""
    for i in range(len(rows)):
        row = rows[i]
        # Measured from one of the values, the sums do not cancel, and a constant row comes out exact.
        first = lowest = highest = row[0]
        total = squares = 0.0
        for j in range(row.size):
            lowest = row[j] if row[j] < lowest else lowest
            highest = row[j] if row[j] > highest else highest
            total += row[j] - first
            squares += (row[j] - first) * (row[j] - first)
        shift = total / row.size
        if shift != shift:
            lowest = highest = shift
        out[0, i], out[1, i], out[2, i], out[3, i] = lowest, highest, first + shift, squares - shift * total
