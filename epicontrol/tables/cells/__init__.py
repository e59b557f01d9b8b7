"""A CSV file or a workbook as a grid of cells, and the table that lies in it."""
