"""Turn what people type or bring, such as coordinates, mesh codes and shapes, into a grid's cells."""
