"""The options on the table: read their measures, plan what follows them, and weigh them from today."""
