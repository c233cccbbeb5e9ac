"""JAX machinery that knows nothing of ODEs: tracing, loops, compilation and device meshes."""
