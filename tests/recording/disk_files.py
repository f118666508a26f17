"""Write the disk layouts of Mark6 and FlexBuff from their descriptions, without using qcorr."""

import struct
from itertools import pairwise

import numpy as np


def save(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def cuts_of(n_bytes, size):
    return list(pairwise([*range(0, n_bytes, size), n_bytes]))


def mark6_files(data, cuts, disks, version=2):
    """Return the content of each disk's file. Block i is `data` within cuts[i], on disks[i]."""
    header_bytes = 4 * version
    usual = cuts[0][1] - cuts[0][0] + header_bytes
    files = {disk: struct.pack("<Iiiii", 0xFEED6666, version, usual, 0, 232) for disk in disks}
    for number, ((start, stop), disk) in enumerate(zip(cuts, disks, strict=True)):
        header = struct.pack("<ii", number, stop - start + header_bytes)[:header_bytes]
        files[disk] += header + data[start:stop]
    return files


def write_mark6(folder, data, cuts, disks, version=2, name="scan.vdif", without=None):
    for disk, content in mark6_files(data, cuts, disks, version).items():
        if disk != without:
            save(folder / str(disk) / "data" / name, content)
    return folder / "*" / "data" / name


def write_flexbuff(folder, data, cuts, disks, name="scan", without=None):
    for number, ((start, stop), disk) in enumerate(zip(cuts, disks, strict=True)):
        if disk != without:
            save(folder / f"disk{disk}" / name / f"{name}.{number:08}", data[start:stop])
    return folder / "disk*" / name


def random_disks(n_blocks, seed=0):
    """Choose one of four disks for each block. The first and last block do not use disk 3."""
    return [0, *np.random.default_rng(seed).integers(4, size=n_blocks - 2).tolist(), 1]
