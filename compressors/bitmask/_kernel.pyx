"""Python's door to the bitmask kernels. It checks sizes, and releases the GIL around each loop."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset


cdef extern from "compressors/bitmask/decoder/decode.h" nogil:
    enum: BLOCK, ESCAPE_TAG, MAX_CODE_BITS, MAX_MODEL, MAX_PAYLOAD, SLOTS, TAG_COUNT "TAGS"
    enum: SOURCE_SMALL, SOURCE_LARGE, SOURCE_EARLIER, SOURCE_RUN

    ctypedef struct Range:
        uint16_t first

    ctypedef struct BitmaskModel:
        uint32_t *slots
        uint8_t *lengths
        uint32_t entries

    const Range *SOURCE_RANGES
    bint is_tag "tag_exists"(int tag)
    bint tncfs_bitmask_assign_codes(const uint8_t *lengths, uint16_t *codes)
    const char *tncfs_bitmask_load(BitmaskModel *, const uint8_t *content, size_t size)
    bint tncfs_bitmask_decode(
        const BitmaskModel *, const uint8_t *, size_t, uint32_t, uint8_t *, size_t, bint portable
    )

cdef extern from "compressors/bitmask/encoder/encode.h" nogil:
    ctypedef struct BitmaskEncoder:
        uint32_t *slots
        uint8_t *lengths
        uint16_t *codes
        uint16_t *cells

    ctypedef struct Parse:
        pass

    bint tncfs_bitmask_encoder_init(BitmaskEncoder *, int entries)
    int tncfs_bitmask_parse(
        const BitmaskEncoder *, const uint8_t *, int length, uint32_t position, int limit, Parse *
    )
    void tncfs_bitmask_write(
        const BitmaskEncoder *, const Parse *, const uint8_t *, int length, uint8_t *payload
    )
    void tncfs_bitmask_tally(const BitmaskEncoder *, const Parse *, uint32_t *tags, uint32_t *slots)

cdef extern from "compressors/bitmask/encoder/select.h" nogil:
    ctypedef struct WordGraph:
        pass

    bint tncfs_bitmask_has_words(const uint8_t *, int length)
    bint tncfs_bitmask_graph_init(WordGraph *, size_t words)
    void tncfs_bitmask_graph_free(WordGraph *)
    void tncfs_bitmask_graph_add(WordGraph *, const uint8_t *, int length, uint32_t position, uint32_t number)
    int tncfs_bitmask_select(WordGraph *, int exact, int masked, uint64_t least, uint32_t *entries, int room)

CODE_BITS = MAX_CODE_BITS
TAGS = TAG_COUNT
MAX_ENTRIES = SLOTS - 1
SMALL = SOURCE_SMALL
LARGE = SOURCE_LARGE
EARLIER = SOURCE_EARLIER
RUN = SOURCE_RUN
RANGE_STARTS = [SOURCE_RANGES[source].first - 1 for source in range(SOURCE_SMALL, SOURCE_EARLIER)]
ESCAPE = ESCAPE_TAG
MODEL_LIMIT = MAX_MODEL

cdef struct Job:
    const uint8_t *payload
    size_t size
    uint8_t *block
    size_t length
    uint32_t position

cdef enum:
    BATCH = 64  # The GIL is released once for so many blocks: taking it back can cost more than a block does.


cdef uint32_t position_of(offset) except? 0:
    """The number of the word at this offset of a file."""
    return (offset >> 2) & 0xFFFFFFFF


cdef int length_of(bytes block) except -1:
    if len(block) > BLOCK:
        raise ValueError(f"a block holds at most {BLOCK} bytes")
    return len(block)


cdef list as_list(const uint32_t *numbers, size_t count):
    return [numbers[i] for i in range(count)]


def tag_exists(int tag):
    return is_tag(tag)


def has_words(bytes block not None):
    return tncfs_bitmask_has_words(block, length_of(block))


cdef class Decoder:
    """An unpacked model, loaded. Raises ValueError if it is malformed."""

    cdef BitmaskModel *state

    def __cinit__(self, bytes content not None):
        self.state = <BitmaskModel *>calloc(1, sizeof(BitmaskModel))
        if not self.state:
            raise MemoryError
        cdef const char *fault = tncfs_bitmask_load(self.state, content, len(content))
        if fault:
            raise ValueError(fault.decode())

    def __dealloc__(self):
        free(self.state)

    def model(self):
        """The dictionary's entries, and the length of each tag's code."""
        return as_list(self.state.slots + 1, self.state.entries), self.state.lengths[:TAG_COUNT]

    def decode(self, payloads, lengths, offsets, bint portable=False):
        cdef Job jobs[BATCH]
        cdef Job *job
        cdef Py_ssize_t at, count, i, length
        cdef bint sound = True
        cdef bytes block, stream
        cdef list streams = [bytes(payload) for payload in payloads]
        cdef list blocks = []
        while len(blocks) < len(streams):
            count = min(BATCH, len(streams) - len(blocks))
            for i in range(count):
                at = len(blocks)
                if not 0 <= lengths[at] <= BLOCK:
                    raise ValueError(f"a block of {lengths[at]} bytes is impossible")
                length = lengths[at]
                stream = streams[at]
                block = PyBytes_FromStringAndSize(NULL, length)
                blocks.append(block)
                jobs[i] = Job(stream, len(stream), block, length, position_of(offsets[at]))
            with nogil:
                for i in range(count):
                    job = &jobs[i]
                    sound &= tncfs_bitmask_decode(
                        self.state, job.payload, job.size, job.position, job.block, job.length, portable
                    )
            if not sound:
                raise ValueError("its codewords do not make up the block")
        return blocks


cdef class Encoder:
    """Encodes with a dictionary and a length for each tag.

    A survey works even if those are no prefix code.
    """

    cdef BitmaskEncoder *state
    cdef int entries
    cdef bint has_codes

    def __cinit__(self, list entries not None, bytes lengths not None):
        cdef bint ready
        cdef int slot, tag
        if len(entries) >= SLOTS:
            raise ValueError("too many dictionary entries")
        if len(lengths) != TAG_COUNT or not lengths[ESCAPE_TAG]:
            raise ValueError("no code for an uncompressed word")
        self.state = <BitmaskEncoder *>calloc(1, sizeof(BitmaskEncoder))
        if not self.state:
            raise MemoryError
        self.entries = len(entries)
        for slot in range(self.entries):
            self.state.slots[slot + 1] = entries[slot]
        memcpy(self.state.lengths, <const uint8_t *>lengths, TAG_COUNT)
        for tag in range(TAG_COUNT):
            if self.state.lengths[tag] and (self.state.lengths[tag] > MAX_CODE_BITS or not is_tag(tag)):
                raise ValueError(f"tag {tag} cannot have a code of {lengths[tag]} bits")
        with nogil:
            self.has_codes = tncfs_bitmask_assign_codes(self.state.lengths, self.state.codes)
            ready = tncfs_bitmask_encoder_init(self.state, self.entries)
        if not ready:
            raise MemoryError

    def __dealloc__(self):
        if self.state:
            free(self.state.cells)
        free(self.state)

    cdef int parse(self, bytes block, offset, int limit, Parse *parse) except -1:
        cdef const uint8_t *data = block
        cdef int length = length_of(block)
        cdef uint32_t position = position_of(offset)
        cdef int size
        with nogil:
            size = tncfs_bitmask_parse(self.state, data, length, position, limit, parse)
        return size

    def encode(self, bytes block not None, offset, limit):
        cdef Parse parse
        if not self.has_codes:
            raise ValueError("the code lengths are no prefix code")
        cdef int size = self.parse(block, offset, max(0, min(limit, MAX_PAYLOAD)), &parse)
        if size > limit:
            return None
        cdef bytes payload = PyBytes_FromStringAndSize(NULL, size)
        tncfs_bitmask_write(self.state, &parse, block, len(block), payload)
        return payload

    def survey(self, blocks):
        """The size of each block's payload, and how often they use each tag and each entry."""
        cdef Parse parse
        cdef uint32_t tags[TAG_COUNT]
        cdef uint32_t slots[SLOTS]
        memset(tags, 0, sizeof(tags))
        memset(slots, 0, sizeof(slots))
        sizes = []
        for block in blocks:
            sizes.append(self.parse(block.data, block.offset, MAX_PAYLOAD, &parse))
            tncfs_bitmask_tally(self.state, &parse, tags, slots)
        return sizes, as_list(tags, TAG_COUNT), as_list(&slots[1], self.entries)


def select(blocks, int exact, int masked, uint64_t floor, int room):
    """The entries of a dictionary for these blocks; see select.h."""
    cdef WordGraph graph
    cdef uint32_t entries[SLOTS]
    cdef const uint8_t *data
    cdef bytes content
    cdef uint32_t position, number = 0
    cdef int length, count
    cdef list held = [(bytes(block.data), block.offset) for block in blocks]
    if not (0 <= masked <= exact <= 32 and room < SLOTS and len(held) < 1 << 16):
        raise ValueError("dictionary selection is out of range")
    cdef size_t words = sum([length_of(pair[0]) // 4 for pair in held])
    try:
        if not tncfs_bitmask_graph_init(&graph, words):
            raise MemoryError
        for pair in held:
            content = pair[0]
            data = content
            length = len(content)
            position = position_of(pair[1])
            number += 1
            with nogil:
                tncfs_bitmask_graph_add(&graph, data, length, position, number)
        with nogil:
            count = tncfs_bitmask_select(&graph, exact, masked, floor, entries, room)
        if count < 0:
            raise MemoryError
        return as_list(entries, count)
    finally:
        tncfs_bitmask_graph_free(&graph)
