"""How each analysis is shown in the report and the terminal.

Each module here defines `SECTIONS`, its report sections by table name, and is found without being listed. The
terminal uses their words without drawing, so they import Matplotlib only inside their functions.
"""
