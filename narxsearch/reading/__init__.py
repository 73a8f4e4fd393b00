"""What does this file or frame hold? Files and frames in, a table on a regular grid of rows out."""
