"""What the coefficients imply: order, C1 to C4, stability and the error operator."""
