"""The optional kernel. Everything else is in setup.cfg."""

from setuptools import Extension, setup

# Fused multiply-adds would change the last digits, and with them a solver's path.
flags = ["-O3", "-g0", "-ffp-contract=off", "-fno-wrapv"]
source = "epicontrol/evaluate/kernel.c"
kernel = Extension(
    "epicontrol._kernel",
    [source],
    extra_compile_args=flags,
    libraries=["m"],
    optional=True,
    py_limited_api=True,
)
setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
