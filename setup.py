"""Compile the kernels.

GMRFCORE_BOUNDSCHECK=1  builds quickly, with Cython's index checks on.
GMRFCORE_PLAIN_C=1      builds without vector types, as MSVC must.
CC=clang-cl             on Windows, takes the place of MSVC's compiler, and has vectors.
"""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import PlatformError

PACKAGE = Path("src/gmrfcore")
SUPPORT = PACKAGE / "_support"
CHECKED = os.environ.get("GMRFCORE_BOUNDSCHECK") == "1"
PLAIN_C = os.environ.get("GMRFCORE_PLAIN_C") == "1"
FLAGS = [
    "-O1" if CHECKED else "-O3",
    "-g0",
    "-fno-wrapv",  # Python's own flags would keep loops over an int from being optimised
    "-fno-math-errno",
    "-fno-trapping-math",
    "-Wno-unused-function",
]


def headers_of(source: Path) -> set[Path]:
    """The vector headers that a kernel may include, so that an edit rebuilds only their users."""
    seen, waiting = set(), [source, source.with_suffix(".pxd")]
    while waiting:
        if (file := waiting.pop()) in seen or not file.exists():
            continue
        seen.add(file)
        text = file.read_text("utf-8")
        waiting += [SUPPORT / "simd" / name for name in re.findall(r'(\w+\.h)"', text)]
        for module in re.findall(r"^from (gmrfcore\S+) cimport", text, re.MULTILINE):
            waiting.append(Path("src", *module.split(".")).with_suffix(".pxd"))
    return {file for file in seen if file.suffix == ".h"}


extensions = [
    Extension(
        ".".join(source.relative_to("src").with_suffix("").parts),
        [source.as_posix()],
        depends=sorted(header.as_posix() for header in headers_of(source)),
        include_dirs=[np.get_include(), SUPPORT.as_posix()],
        # NumPy's random distributions, as a static library.
        library_dirs=[str(Path(np.__file__).parent / "random" / "lib")],
        libraries=["npyrandom"],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        extra_compile_args=FLAGS,
    )
    for source in sorted(PACKAGE.rglob("*.pyx"))
]

# Cython writes its memoryview support once, into this module, and not into every kernel.
SHARED = Extension(
    "gmrfcore._support._cython", ["build/_cython.c"], extra_compile_args=["-O2", "-g0"]
)


class BuildKernels(build_ext):
    """Put GCC's flags in the terms of the compiler at hand."""

    def build_extensions(self) -> None:
        kind, wanted = self.compiler.compiler_type, os.environ.get("CC", "")
        is_clang_cl = kind == "msvc" and "clang-cl" in Path(wanted).name
        if is_clang_cl:
            self.use_clang_cl(wanted)
        if PLAIN_C:
            self.compiler.define_macro("GMRFCORE_PLAIN_C")
        for extension in self.extensions:
            flags = extension.extra_compile_args
            if is_clang_cl:
                flags = ["/std:c11", *(f"/clang:{flag}" for flag in flags)]
            elif kind == "msvc":
                flags = ["/std:c11"]
            elif kind == "mingw32" or "mingw32-gcc" in wanted:
                # GCC spills AVX registers as if Windows' stack were aligned for them (bug 54412).
                flags = [*flags, "-Wa,-muse-unaligned-vector-move"]
            extension.extra_compile_args = flags
        super().build_extensions()

    def use_clang_cl(self, name: str) -> None:
        """setuptools ignores CC here. The headers, libraries and linker stay Microsoft's."""
        if not (program := shutil.which(name)):
            raise PlatformError(f"CC is {name}, which was not found. Install LLVM, or unset CC.")
        if not self.compiler.initialized:
            self.compiler.initialize()
        self.compiler.cc = program
        self.compiler.compile_options.remove("/GL")  # MSVC's link-time code generation


def translated(modules: list[Extension]) -> list[Extension]:
    Path("build").mkdir(exist_ok=True)
    return cythonize(
        modules,
        shared_utility_qualified_name=SHARED.name,
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=["src"],
        nthreads=os.cpu_count(),
        compiler_directives={
            "language_level": 3,
            "auto_pickle": False,
            "binding": False,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "show_performance_hints": not CHECKED,
        },
    )


if __name__ == "__main__":
    # Translating to C takes minutes, and these commands only list the sources.
    listing = {"egg_info", "sdist"}.intersection(sys.argv)
    setup(
        ext_modules=extensions if listing else translated([SHARED, *extensions]),
        cmdclass={"build_ext": BuildKernels},
        options={"build_ext": {"parallel": os.cpu_count()}},
    )
