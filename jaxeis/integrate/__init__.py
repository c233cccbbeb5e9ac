"""Running a scheme: the step, the start, the loops, step control and output."""
