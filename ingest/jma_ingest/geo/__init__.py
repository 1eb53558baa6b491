"""This package turns what people type or bring, such as coordinates, mesh codes and shapes, into cells."""
