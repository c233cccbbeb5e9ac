"""Running a method: in a scan, or in a loop that stops when it is done."""
