"""The optional kernel. Everything else is in setup.cfg."""

import sys

from setuptools import Extension, setup

# Fused multiply-adds would change the last digits, and with them a solver's path.
flags = ["-O3", "-g0", "-ffp-contract=off", "-fno-wrapv"]
# Microsoft's compiler knows none of these flags, and has no separate library for mathematics.
on_windows = sys.platform == "win32"
source = "epicontrol/evaluate/kernel.c"
kernel = Extension(
    "epicontrol._kernel",
    [source],
    extra_compile_args=[] if on_windows else flags,
    libraries=[] if on_windows else ["m"],
    optional=True,
    py_limited_api=True,
)
setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
