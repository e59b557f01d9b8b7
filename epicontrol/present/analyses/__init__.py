"""How each analysis is shown. A module here has `SECTIONS`, by table name, and is found by itself.

The terminal uses their words without drawing, so they import Matplotlib only inside their functions.
"""
