# cython: boundscheck=False, wraparound=False
"""Unsigned LEB128 numbers, alone and as the branches of an index node."""

from cpython cimport array
from libc.stdint cimport int64_t, uint8_t, uint64_t

import array

from fsd.errors import Damage

cdef enum:
    MAX_NUMBERS = 32
    MAX_BRANCHES = 256

cdef array.array _WORDS = array.array("Q")


cdef inline uint8_t* put(uint8_t* out, uint64_t value) noexcept:
    while value >= 0x80:
        out[0] = <uint8_t>value | 0x80
        out += 1
        value >>= 7
    out[0] = <uint8_t>value
    return out + 1


cdef inline int take(const uint8_t* data, Py_ssize_t size, Py_ssize_t* at, uint64_t* value) except -1:
    cdef int shift = 0
    cdef uint8_t byte
    value[0] = 0
    while 0 <= at[0] < size and shift < 64:
        byte = data[at[0]]
        at[0] += 1
        value[0] |= <uint64_t>(byte & 0x7F) << shift
        if byte < 0x80:
            return 0
        shift += 7
    raise Damage("a node holds a malformed number")


def pack(*numbers):
    cdef uint8_t buffer[MAX_NUMBERS * 10]
    cdef uint8_t* out = buffer
    if len(numbers) > MAX_NUMBERS:
        raise ValueError("too many numbers")
    for number in numbers:
        out = put(out, number)
    return buffer[:out - buffer]


def unpack(bytes data not None, int count, Py_ssize_t start=0):
    """The `count` numbers at `start`, followed by the position after them."""
    cdef uint64_t value
    cdef list numbers = []
    for _ in range(count):
        take(data, len(data), &start, &value)
        numbers.append(value)
    numbers.append(start)
    return numbers


def pack_branches(array.array keys not None, array.array locations not None):
    """Each key as a step from the last one, and each address as a step from the last node's end."""
    cdef uint8_t buffer[MAX_BRANCHES * 24]
    cdef uint8_t* out = buffer
    cdef uint64_t key, last = 0, address, size, end = 0
    cdef int64_t step
    cdef Py_ssize_t i, count = len(keys)
    if count > MAX_BRANCHES or len(locations) != count or keys.itemsize != 8 or locations.itemsize != 8:
        raise ValueError("not the branches of an index node")
    for i in range(count):
        key = keys.data.as_ulonglongs[i]
        if key >> 32 == last >> 32:
            out = put(out, (key - last) << 1)
        else:
            out = put(out, ((key >> 32) - (last >> 32)) << 1 | 1)
            out = put(out, key & 0xFFFFFFFFULL)
        last = key
        address = locations.data.as_ulonglongs[i] >> 16
        size = locations.data.as_ulonglongs[i] & 0xFFFF
        step = <int64_t>(address - end)
        out = put(out, (<uint64_t>step << 1) ^ <uint64_t>(step >> 63))
        out = put(out, size)
        end = address + size
    return buffer[:out - buffer]


def unpack_branches(bytes data not None, Py_ssize_t start):
    cdef uint64_t keys[MAX_BRANCHES]
    cdef uint64_t locations[MAX_BRANCHES]
    cdef uint64_t key = 0, step, part, address, size, end = 0
    cdef Py_ssize_t i, count = 0, length = len(data)
    while start < length:
        if count == MAX_BRANCHES:
            raise Damage("an index node has too many branches")
        take(data, length, &start, &step)
        if step & 1:
            take(data, length, &start, &part)
            key = ((key >> 32) + (step >> 1)) << 32 | (part & 0xFFFFFFFFULL)
        else:
            key += step >> 1
        take(data, length, &start, &step)
        address = end + ((step >> 1) ^ (0 - (step & 1)))
        take(data, length, &start, &size)
        if (count and key <= keys[count - 1]) or address >> 40 or not 0 < size < 0x10000:
            raise Damage("an index node has a malformed branch")
        keys[count] = key
        locations[count] = address << 16 | size
        end = address + size
        count += 1
    cdef array.array key_array = array.clone(_WORDS, count, False)
    cdef array.array location_array = array.clone(_WORDS, count, False)
    for i in range(count):
        key_array.data.as_ulonglongs[i] = keys[i]
        location_array.data.as_ulonglongs[i] = locations[i]
    return key_array, location_array
