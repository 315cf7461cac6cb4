"""make boot: builds a root image, flashes it and boots from it. Arguments go to mkfs."""

import subprocess
import sys

from tests.kernel import boot, machines
from tests.kernel.guest import GuestError


def main():
    if problem := machines.problem():
        sys.exit(f"boot: {problem}")
    folder = machines.CHECKOUT / "build/boot"
    folder.mkdir(parents=True, exist_ok=True)
    try:
        print("boot: building the reader and the image", flush=True)
        tree, reader = boot.root_tree(), boot.build_reader()
        export = boot.build_export(tree, folder / "root.bin", *sys.argv[1:])
        print(f"boot: flashing NAND whose erase blocks {boot.BAD_BLOCKS} are bad, and booting", flush=True)
        result = boot.boot_tncfs(tree, export, reader)
    except (GuestError, subprocess.CalledProcessError) as error:
        sys.exit(f"boot: {error}")
    size = sum(file.stat().st_size for file in tree.rglob("*") if file.is_file() and not file.is_symlink())
    print("boot: bash, ip, dropbear, lighttpd and lua ran from the tncfs root, with the right results\n")
    for name, figure, unit in [
        ("files", size, "MB"),
        ("flashed", export.stat().st_size, f"MB, {export.relative_to(machines.CHECKOUT)}"),
        ("reader", reader.stat().st_size, "MB, static"),
        ("its memory", result.memory, "MB"),
        ("kernel", result.kernel, "million instructions"),
        ("mount and programs", result.root, "million instructions"),
        ("boot", result.total, f"million instructions, or {result.total / 1e9:.1f} s at one a nanosecond"),
    ]:
        print(f"{name:20}{figure / 1e6:8.{2 * unit.startswith('MB')}f} {unit}")


if __name__ == "__main__":
    main()
