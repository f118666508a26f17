"""Write DADA, GUPPI and Mark4 byte by byte, from (polarization, channel, part, time) arrays."""

import os
import threading
from contextlib import contextmanager, suppress

import numpy as np

from tests.support import count_table

SIGMAS = {1: 1.0, 2: 1.02, 4: 2.5, 8: 20.0, 16: 900.0}
"""The σ of the noise for each number of bits, in steps between levels."""


def sky(rhos, n, bits=8, parts=2, seed=0, sigma=None):
    """Return levels of two polarizations with these correlations. Zero volts is 2^(bits−1)."""
    x, own = np.random.default_rng(seed).standard_normal((2, len(rhos), parts, n))
    rhos = np.array(rhos)[:, None, None]
    volts = np.stack([x, rhos * x + np.sqrt(1 - rhos**2) * own]) * (sigma or SIGMAS[bits])
    steps = np.floor(volts) if bits <= 2 else np.rint(volts)
    return np.clip(steps + 2 ** (bits - 1), 0, 2**bits - 1).astype(np.int64)


def signed(levels, bits=8):
    """Return levels as codes of two's complement."""
    return (levels - 2 ** (bits - 1)) % 2**bits


def laid_out(codes, bits=8, order="TPFD", heap=None, high_first=False):
    """Return heaps of `heap` samples with axes in this order. D is the real or imaginary part."""
    heaps = codes.reshape(*codes.shape[:3], -1, heap or codes.shape[-1])
    values = np.einsum(f"PFDHT->H{order}", heaps).ravel()
    if bits >= 8:
        return values.astype(f"<u{bits // 8}").tobytes()
    weights = 2 ** (bits * np.arange(8 // bits))[:: -1 if high_first else 1]
    return (values.reshape(-1, 8 // bits) @ weights).astype(np.uint8).tobytes()


def tables(levels, bits=8, valid=None, pairs=None):
    """Return the count tables of each channel's two polarizations, or of the `pairs` given."""
    streams = levels.reshape(-1, *levels.shape[-2:])
    valid = np.ones(streams.shape[::2], bool) if valid is None else valid.reshape(len(streams), -1)
    found = []
    for i, j in pairs or [(i, i + len(streams) // 2) for i in range(len(streams) // 2)]:
        both = valid[i] & valid[j]
        found.append(count_table(streams[i][:, both], streams[j][:, both], 2**bits, 2**bits))
    return np.array(found)


def dada(codes, bits=8, order="TPFD", heap=None, high_first=False, **changes):
    """Return the bytes of one DADA part. A keyword set to None is left out."""
    payload = laid_out(codes, bits, order, heap, high_first)
    n_polarizations, n_channels, n_parts, _ = codes.shape
    keys = {
        "HEADER": "DADA",
        "HDR_SIZE": 4096,
        "FILE_SIZE": len(payload),
        "OBS_OFFSET": 0,
        "UTC_START": "2021-03-04-06:00:00",
        "MJD_START": "59277.25",
        "FREQ": 800,
        "BW": n_channels * n_parts / 2,
        "TSAMP": 1,
        "NBIT": bits,
        "NDIM": n_parts,
        "NPOL": n_polarizations,
        "NCHAN": n_channels,
    } | changes
    lines = [f"{key:<14} {value}  # a key\n" for key, value in keys.items() if value is not None]
    return "".join(lines).encode().ljust(keys["HDR_SIZE"] or 4096, b"\0") + payload


def dada_parts(codes, n_parts, bits=8, **options):
    pieces = np.split(codes, n_parts, axis=-1)
    size = pieces[0].size * bits // 8
    return [
        dada(piece, bits, OBS_OFFSET=(k + 3) * size, **options) for k, piece in enumerate(pieces)
    ]


def guppi(
    codes, n_blocks, bits=8, overlap=0, index_step=4, order="FTPD", high_first=True, **changes
):
    """Return a list of GUPPI blocks, each of four packets unless PKTSIZE is changed."""
    n_polarizations, n_channels, n_parts, n = codes.shape
    step, blocks = (n - overlap) // n_blocks, []
    for k in range(n_blocks):
        own = codes[..., k * step : (k + 1) * step + overlap]
        payload = laid_out(own, bits, order, high_first=high_first)
        keys = {
            "BACKEND": "'GUPPI   '",
            "PKTFMT": "'1SFA    '" if order[0] == "F" else "'SIMPLE  '",
            "OBSFREQ": 800.0,
            "OBSBW": n_channels * n_parts / 2,
            "OBSNCHAN": n_channels,
            "NPOL": n_polarizations * n_parts,
            "NBITS": bits,
            "TBIN": "1E-06 / seconds",
            "OVERLAP": overlap,
            "STT_IMJD": 59277,
            "STT_SMJD": 21600,
            "STT_OFFS": 0,
            "PKTSIZE": codes[..., :step].size * bits // 32,
            "PKTIDX": (k + 2) * index_step,
            "BLOCSIZE": len(payload),
        } | changes
        cards = [f"{key:<8}= {value}" for key, value in keys.items() if value is not None]
        header = "".join(card.ljust(80) for card in [*cards, "END"]).encode()
        blocks.append(header + bytes(-len(header) % 512 * ("DIRECTIO" in keys)) + payload)
    return blocks


def mark4_tracks(n_tracks, bits, fan_out):
    """Return tracks by (channel, sign or magnitude, fan-out place), as mark5access decodes them."""
    per_channel = bits * fan_out
    if n_tracks < 32:
        return np.arange(n_tracks).reshape(-1, bits, fan_out)
    firsts = [
        headstack + parity + 2 * per_channel * k
        for headstack in range(0, n_tracks, 32)
        for parity in (0, 1)
        for k in range(16 // per_channel)
    ]
    return np.add.outer(firsts, 2 * np.arange(per_channel)).reshape(-1, bits, fan_out)


def mark4_header_bits(milliseconds):
    """Return one track's header for a time so long after 2014-06-16T07:38:59.995."""
    minute, milliseconds = divmod(int(38 * 60000 + 59995 + milliseconds), 60000)
    code = f"{'0' * 16}ffffffff416707{minute:02d}{milliseconds:05d}000"
    return np.unpackbits(np.frombuffer(bytes.fromhex(code), np.uint8))


def mark4(levels, bits, fan_out, tracks=None, frame_ms=2.5):
    """Return a list of Mark4 frames that hold these (channel, time) levels."""
    n_tracks = len(levels) * bits * fan_out
    tracks = mark4_tracks(n_tracks, bits, fan_out) if tracks is None else tracks
    planes = np.zeros((levels.shape[1] // fan_out, n_tracks), np.uint8)
    roles = np.zeros((n_tracks, 8), np.uint8)
    for (channel, kind, place), track in np.ndenumerate(tracks):
        own = levels[channel, place::fan_out]
        planes[:, track] = 1 - own if bits == 1 else own % 2 if kind else own // 2
        roles[track] = list(f"{place:02b}{kind}{channel % 32:05b}")
    frames = []
    for k, frame in enumerate(planes.reshape(-1, 20000, n_tracks)):
        frame[:160] = mark4_header_bits(k * frame_ms)[:, None]
        frame[40:48] = roles.T
        frames.append(np.packbits(frame, axis=1, bitorder="little").tobytes())
    return frames


def mark4_noise(n_tracks, bits, fan_out, n_frames, seed=0):
    """Return (channel, time) levels, and where no header overwrites them."""
    shape = n_tracks // (bits * fan_out), n_frames * 20000 * fan_out
    levels = np.random.default_rng(seed).integers(0, 2**bits, shape, np.uint8)
    return levels, np.tile(np.arange(shape[1]) % (20000 * fan_out) >= 160 * fan_out, (shape[0], 1))


def save(path, *pieces):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(b"".join(pieces))
    return path


@contextmanager
def piped(folder, content):
    """Return a named pipe that delivers these bytes."""
    path = folder / "pipe"
    os.mkfifo(path)

    def feed():
        with suppress(BrokenPipeError), path.open("wb") as pipe:
            pipe.write(content)

    threading.Thread(target=feed, daemon=True).start()
    yield path
    path.unlink()


def fuzz_originals():
    """Make small valid files of each layout, as (bytes, typical frame size, reading options)."""
    one, four = signed(sky([0.5], 4096)), signed(sky([0.5] * 4, 1024))
    two_bits, four_bits = sky([0.5] * 2, 2048, 2), signed(sky([0.5] * 2, 2048, 4), 4)
    small = {"HDR_SIZE": 512}
    files = [
        (dada_parts(one, 4, **small), {}),
        (dada_parts(four, 2, order="TFPD", ORDER="TFP", **small), {}),
        (dada_parts(four, 2, order="PFTD", heap=256, INSTRUMENT="MKBF", **small), {}),
        (dada_parts(four, 2, order="FTPD", heap=64, **small), {"order": "FTP64"}),
        ([dada(one[:, :, :1], order="FPTD", heap=4, INSTRUMENT="CASPSR", **small)], {}),
        ([dada(sky([0.5], 2048, 16), 16, "FPTD", INSTRUMENT="UWB", **small)], {}),
        ([dada(two_bits[:, :1], 2, "FPDT", 4, True, FILE_SIZE=None, **small)], {}),
        ([dada(four_bits ^ 8, 4, PICOSECONDS=5, MJD_START=None, **small)], {"unsigned": True}),
        (guppi(four, 6, overlap=16, DIRECTIO=1), {}),
        (guppi(four, 8, index_step=128, NANTS=2, NPOL=2, PIPERBLK=128, SYNCTIME=1614837600), {}),
        (guppi(two_bits, 4, 2), {}),
        (guppi(four_bits, 4, 4, order="TFPD"), {}),
        (guppi(signed(sky([0.5], 2048, 16), 16), 4, 16, PKTSIZE=None), {}),
    ]
    for n_tracks, bits, fan_out in (8, 1, 2), (8, 2, 1), (16, 2, 2):
        frames = mark4(mark4_noise(n_tracks, bits, fan_out, 4)[0], bits, fan_out)
        files.append((frames, {"ref_time": "2014-01-01"}))
    return [(b"".join(pieces), len(pieces[0]), reading) for pieces, reading in files]
