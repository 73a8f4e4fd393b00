"""What does each command do? Flags in, tables out."""
