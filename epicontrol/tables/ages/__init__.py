"""Tables by age: pyramids, risks and contact matrices."""
