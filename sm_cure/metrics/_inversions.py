"""Weighted counts of the pairs that two orders disagree on, in n log n steps and with no loop over rows."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array

_IN_CACHE = 1 << 14


def inversion_sums(rank: Array, as_later: Array, as_earlier: Array) -> tuple[Array, Array]:
    """Sums over the pairs i < j with rank[i] > rank[j], where `rank` is a permutation of 0, ..., n - 1.

    Parameters
    ----------
    as_later : ndarray, (n,)
    as_earlier : ndarray, (k, n)

    Returns
    -------
    ndarray, (n,)
        For each i, the sum of as_later[j].
    ndarray, (k, n)
        For each j, the sums of as_earlier[:, i].
    """
    size = len(rank)
    # Rows added at the end, with the highest ranks, are in no such pair. They make every split an even one.
    piece = min(_IN_CACHE, 1 << (size - 1).bit_length())
    padded = -(-size // piece) * piece
    values = np.zeros((1 + len(as_earlier), padded))
    values[0, :size], values[1:, :size] = as_later, as_earlier
    sums = _by_halves(np.append(rank, np.arange(size, padded)), values, piece)
    return sums[0, :size], sums[1:, :size]


def _by_halves(rank: Array, values: Array, piece: int) -> Array:
    """Count the pairs within the lower ranks, within the higher ones, and across the two."""
    if len(rank) == piece:
        return _by_bits(rank, values)
    middle = len(rank) // piece // 2 * piece
    low, high = np.flatnonzero(rank < middle), np.flatnonzero(rank >= middle)
    of_low, of_high = values.take(low, axis=1), values.take(high, axis=1)
    low_sums, high_sums = (
        _by_halves(rank[low], of_low, piece),
        _by_halves(rank[high] - middle, of_high, piece),
    )
    _add_across(low[None], high[None], of_low, of_high, low_sums, high_sums)
    sums = np.empty_like(values)
    for row, own_low, own_high in zip(sums, low_sums, high_sums):
        row[low], row[high] = own_low, own_high
    return sums


def _by_bits(rank: Array, values: Array) -> Array:
    """The same for a power of two, with all the splits of one depth made at once.

    Rows that share the higher bits of their ranks stand together, in their first order. Moving all those whose next
    bit is 0 to the front keeps that so.
    """
    size, moved, sums = len(rank), rank, np.zeros_like(values)
    middle = half = size // 2
    while half:
        is_high = (moved & half) > 0
        low, high = np.flatnonzero(~is_high), np.flatnonzero(is_high)
        order = np.concatenate([low, high])
        moved, values, sums = moved[order], values.take(order, axis=1), sums.take(order, axis=1)
        parts = values[:, :middle], values[:, middle:], sums[:, :middle], sums[:, middle:]
        _add_across(low.reshape(-1, half), high.reshape(-1, half), *parts)
        half //= 2
    place = np.empty(size, int)
    place[moved] = np.arange(size)
    return sums.take(place[rank], axis=1)


def _add_across(
    low: Array, high: Array, of_low: Array, of_high: Array, low_sums: Array, high_sums: Array
) -> None:
    """Add the pairs of a high row and a later low one. `low` and `high` are positions, with a row for each group."""
    groups = len(low)
    # A row's position, less its number among its own kind, is the number of the other kind before it. The running
    # sums have a leading 0 for each group, which moves that index on by the group's number.
    shift = np.arange(groups)[:, None]
    highs_before = (low - np.arange(low.size).reshape(low.shape) + shift).ravel()
    lows_before = (high - np.arange(high.size).reshape(high.shape) + shift).ravel()
    after = np.zeros((groups, low.shape[1] + 1))
    np.cumsum(of_low[0].reshape(low.shape)[:, ::-1], axis=1, out=after[:, -2::-1])
    high_sums[0] += after.take(lows_before)
    before = np.zeros((groups, high.shape[1] + 1))
    for own, sums in zip(of_high[1:], low_sums[1:]):
        np.cumsum(own.reshape(high.shape), axis=1, out=before[:, 1:])
        sums += before.take(highs_before)
