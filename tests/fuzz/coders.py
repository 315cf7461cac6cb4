"""A fuzz target for any coder: `run = CoderTarget(name, models, blocks)`."""

from contextlib import suppress

from compressors import BLOCK_SIZE, Block, CodecError, SourceFile, Training
from compressors.registry import find_coder
from compressors.support.packing import pack, unpack

from .mutation import any_block, any_length, mutate

_NO_LIMIT = 1 << 20


def split(contents):
    """The blocks of these files' contents."""
    return [
        Block(content[offset : offset + BLOCK_SIZE], offset, number)
        for number, content in enumerate(contents)
        for offset in range(0, len(content), BLOCK_SIZE)
    ]


def trained_models(name, contents, **options):
    """The models that a coder proposes for files with these contents, whether they pay or not."""
    files = [
        SourceFile(
            b"file%d" % number, len(content), lambda at, size, content=content: content[at : at + size]
        )
        for number, content in enumerate(contents)
    ]
    blocks = split(contents)
    training = Training(
        files=files,
        blocks=blocks,
        scale=1.0,
        # Compressible, but by a rival that is easy to beat.
        sizes=[len(block.data) - 1 for block in blocks],
        winners=["zlib"] * len(blocks),
        options=options,
        policy="size",
        jobs=1,
        seed=0,
        progress=lambda share: None,
    )
    models = list(find_coder(name).train(training))
    assert models, f"{name} proposed no model for these files"
    return models


def _any_offset(rng):
    return BLOCK_SIZE * rng.choice((0, 1, rng.getrandbits(20), rng.getrandbits(32), 2**51 - 1))


def mutate_packed(rng, model):
    """Mostly edits what a packed model holds: damage to the packing never reaches the coder's parser."""
    if rng.random() < 0.9:
        with suppress(CodecError):
            return pack(mutate(rng, unpack(model, 16 << 20)))
    return mutate(rng, model)


class CoderTarget:
    """Checks that any bytes round-trip, and that a damaged model or stream gives CodecError or bytes.

    `models` are good models (b"" for none) and `blocks` are `Block`s that they compress.
    `mutate_model(rng, model)` is for a coder whose models have a checksum or packing of their own.
    """

    def __init__(self, name, models, blocks, mutate_model=mutate_packed):
        self._coder = find_coder(name)
        self._mutate_model = mutate_model
        self._samples = [block.data for block in blocks]
        offsets = [block.offset for block in blocks]
        self._seeds = []
        for model in models:
            codec = self._coder.load(model)
            payloads = codec.encode(self._samples, offsets, [_NO_LIMIT] * len(blocks))
            rows = zip(payloads, map(len, self._samples), offsets, strict=True)
            streams = [row for row in rows if row[0] is not None]
            assert streams, f"{name} declined every sample block"
            self._seeds.append((model, codec, streams))

    def __call__(self, rng):
        model, codec, streams = rng.choice(self._seeds)
        kind = rng.randrange(4)
        if kind == 0:
            self._round_trip(rng, codec)
        elif kind == 1 and model:
            self._use_damaged_model(rng, self._mutate_model(rng, model), streams)
        else:
            for _ in range(8):
                # Beside good streams, because a kernel may decode a batch interleaved.
                batch = rng.choices(streams, k=rng.choice((0, 0, 0, 1, 9)))
                batch.insert(rng.randint(0, len(batch)), self._damaged_stream(rng, streams))
                self._decode(codec, batch)

    def _round_trip(self, rng, codec):
        blocks = [any_block(rng, self._samples) for _ in range(rng.choice((1, 1, 2, 9)))]
        offsets = [_any_offset(rng) for _ in blocks]
        limits = [rng.choice((_NO_LIMIT, _NO_LIMIT, len(block) - 1, any_length(rng), -1)) for block in blocks]
        payloads = codec.encode(blocks, offsets, limits)
        rows = zip(payloads, blocks, offsets, limits, strict=True)
        kept = [row for row in rows if row[0] is not None and len(row[0]) <= row[3]]
        if kept:
            payloads, blocks, offsets, _ = map(list, zip(*kept, strict=True))
            assert codec.decode(payloads, list(map(len, blocks)), offsets) == blocks, (
                "blocks came back changed"
            )

    def _use_damaged_model(self, rng, model, streams):
        with suppress(CodecError):
            codec = self._coder.load(model)
            self._decode(codec, rng.choices(streams, k=2))
            self._decode(codec, [self._damaged_stream(rng, streams)])
            # A writable mount encodes with whatever model loads, and must get its data back.
            self._round_trip(rng, codec)

    @staticmethod
    def _damaged_stream(rng, streams):
        payload, length, offset = rng.choice(streams)
        kind = rng.randrange(8)
        if kind == 0:
            return payload, any_length(rng), _any_offset(rng)
        if kind == 1:
            return any_block(rng) * rng.choice((1, 1, 3)), rng.choice((length, any_length(rng))), offset
        return mutate(rng, payload, [rng.choice(streams)[0]]), length, offset

    @staticmethod
    def _decode(codec, streams):
        with suppress(CodecError):
            blocks = codec.decode(*map(list, zip(*streams, strict=True)))
            assert len(blocks) == len(streams)
            # The chooser refuses a wrong length, so it only has to be bounded.
            assert all(isinstance(block, bytes) and len(block) <= 2 * BLOCK_SIZE for block in blocks)
