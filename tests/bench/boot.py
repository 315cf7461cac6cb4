"""Boots ARM Linux from each kind of image, and from SquashFS. Figures are the guest's instructions."""

from tests.bench.harness import table, workspace
from tests.kernel import boot
from tests.kernel.machines import CHECKOUT, host

IMAGES = {
    "`--coders zlib`": ("--coders", "zlib"),
    "`--policy read-speed`": ("--policy", "read-speed"),
    "`--set armlib.speed=quick`": ("--set", "armlib.speed=quick"),
    "the default": (),
}
COLUMNS = [
    *("root", "flashed, MB", "kernel", "mount and programs"),
    *("boot ÷ zlib's", "without the kernel", "boot ÷ SquashFS's", "reader, MB"),
]


def boots(work):
    tree, reader, file = boot.root_tree(), boot.build_reader(), work / "root.bin"
    host("mksquashfs", tree, file, "-comp", "xz", "-Xbcj", "armthumb", "-all-root", "-quiet", "-no-progress")
    yield "SquashFS-xz on UBI", file.stat().st_size, boot.boot_squashfs(tree, file)
    for name, options in IMAGES.items():
        boot.build_export(tree, file, *options)
        yield name, file.stat().st_size, boot.boot_tncfs(tree, file, reader)


def rows(results):
    (_, _, peer), (_, _, zlib), *_ = results
    for name, size, result in results:
        ratios = (result.total / zlib.total, result.root / zlib.root, result.total / peer.total)
        yield (
            *(name, f"{size / 1e6:.2f}", round(result.kernel / 1e6), round(result.root / 1e6)),
            *(f"{ratio:.2f}" for ratio in ratios),
            f"{result.memory / 1e6:.1f}" if result.memory else "",
        )


def main():
    host(CHECKOUT / "scripts/system-packages", "kernel")
    with workspace() as work:
        table("Booting, in millions of instructions", COLUMNS, rows(list(boots(work))))


if __name__ == "__main__":
    main()
