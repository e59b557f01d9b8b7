"""Optimal epidemic control, declared once in Pyomo and checked by simulation."""

from pkgutil import extend_path

__path__ = extend_path(__path__, __name__)
