"""Finds the packages and compiles the kernels; everything else is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

LIBRARIES = ("compressors", "flashsim", "fsd")


def kernels() -> list[Extension]:
    """One extension per .pyx file. TNCFS_KERNELS narrows the build to paths that contain it, or to "none"."""
    only = os.environ.get("TNCFS_KERNELS", "")
    return [
        Extension(
            ".".join(source.with_suffix("").parts),
            [str(source)],
            include_dirs=[str(source.parent), "."],
            depends=[str(header) for header in sorted(Path(library).rglob("*.h"))],
            extra_compile_args=["-O3", "-g0"],
        )
        for library in LIBRARIES
        for source in sorted(Path(library).rglob("*.pyx"))
        if only != "none" and only in str(source)
    ]


class BuildKernels(build_ext):
    """Runs Cython only when compiling, so that making an sdist neither waits for it nor ships its output."""

    def build_extensions(self) -> None:
        translated = cythonize(self.extensions, build_dir="build/cython", language_level=3)
        for kernel, result in zip(self.extensions, translated, strict=True):
            vars(kernel).update(vars(result))  # setuptools keeps its own notes on these objects
        self.parallel = os.cpu_count()
        super().build_extensions()


# tools/ is installed as tncfs, so that no top-level "tools" lands in site-packages.
packages = find_packages(include=[f"{name}*" for name in LIBRARIES])
packages += ["tncfs"] + [f"tncfs.{name}" for name in find_packages("tools")]

setup(
    packages=packages,
    package_dir={"tncfs": "tools", **{name: name for name in LIBRARIES}},
    package_data={"": ["py.typed", "*.pyi", "*.css", "*.html", "*.js", "released/*.xz"]},
    include_package_data=False,
    ext_modules=kernels(),
    cmdclass={"build_ext": BuildKernels},
)
