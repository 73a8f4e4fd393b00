"""When was each row? Dates, the step between rows, and the regular grid that they keep."""
