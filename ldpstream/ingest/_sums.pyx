# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False
"""Add each report to its row of a table of sums. sums.py has the same in numpy."""

from libc.stdint cimport int64_t, uint8_t

cdef int64_t[256][8] BITS
for _byte in range(256):
    for _bit in range(8):
        BITS[_byte][_bit] = (_byte >> _bit) & 1

# Adding and then subtracting this rounds any |x| < 2**51 to the nearest integer, ties to even.
cdef double ROUNDER = 6755399441055744.0


cdef int check(const int64_t[::1] slots, Py_ssize_t reports, Py_ssize_t rows) except -1:
    cdef Py_ssize_t i
    cdef bint outside = False
    if slots.shape[0] != reports:
        raise ValueError("each report needs one slot")
    for i in range(reports):
        outside |= <size_t>slots[i] >= <size_t>rows
    if outside:
        raise IndexError("a slot is outside the table")
    return 0


def add_bits(int64_t[:, ::1] table, const int64_t[::1] slots, const uint8_t[:, ::1] bits):
    cdef Py_ssize_t size = table.shape[1], whole = size // 8, i, j, k
    cdef int64_t *row
    cdef int64_t[8] cells
    cdef const uint8_t *report
    cdef const int64_t *ones
    check(slots, bits.shape[0], table.shape[0])
    if bits.shape[1] != (size + 7) // 8:
        raise ValueError("the reports are not as wide as the table")
    with nogil:
        for i in range(bits.shape[0]):
            row, report = &table[slots[i], 0], &bits[i, 0]
            for j in range(whole):
                ones = BITS[report[j]]
                for k in range(8):  # Loading all eight before storing any lets them be vectorized.
                    cells[k] = row[8 * j + k] + ones[k]
                for k in range(8):
                    row[8 * j + k] = cells[k]
            for k in range(size - 8 * whole):
                row[8 * whole + k] += BITS[report[whole]][k]


def add_values(
    int64_t[:, ::1] table, const int64_t[::1] slots, const double[:, ::1] values, double scale
):
    cdef Py_ssize_t i, j
    cdef int64_t *row
    check(slots, values.shape[0], table.shape[0])
    if values.shape[1] != table.shape[1]:
        raise ValueError("the reports are not as wide as the table")
    with nogil:
        for i in range(values.shape[0]):
            row = &table[slots[i], 0]
            for j in range(values.shape[1]):
                row[j] += <int64_t>((values[i, j] * scale + ROUNDER) - ROUNDER)
