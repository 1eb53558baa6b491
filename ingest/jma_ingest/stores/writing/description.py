"""Make the files that follow from a layout alone: the coordinates, the Zarr metadata and the layout's own."""

import math
from collections.abc import Iterator

from jma_ingest.commit.journal import Phase
from jma_ingest.commit.transaction import FileChange
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.layout.files import layout_files
from jma_ingest.zarr_io import metadata
from jma_ingest.zarr_io.array import Array
from jma_ingest.zarr_io.metadata import METADATA_FILE
from jma_ingest.zarr_io.table import Index, chunk_indices, encode_chunk


def describing_files(stored: Layout | None, layout: Layout) -> Iterator[FileChange]:
    """Yield the files that differ between the `stored` layout and a new one, or all if none is stored.

    Their keys are within the store's folder. A longer time axis costs only its new part.
    """
    old_arrays = stored.arrays() if stored else {}
    arrays = layout.arrays()
    for array in arrays.values():
        if array.role == "coordinate":
            for chunk in _new_chunks(old_arrays.get(array.name), array, layout.time_dimensions[0]):
                content = encode_chunk(array, layout.coordinate_chunk(array, chunk))
                yield Phase.DATA, array.chunk_key(chunk), content

    documents = metadata.array_documents(arrays)
    old_documents = metadata.array_documents(old_arrays)
    for name, document in documents.items():
        if document != old_documents.get(name):
            yield Phase.ARRAY_METADATA, f"{name}/{METADATA_FILE}", metadata.encode(document)

    old_files = layout_files(stored) if stored else {}
    for key, content in layout_files(layout).items():
        if content != old_files.get(key):
            yield Phase.ROOT_METADATA, key, content
    root = metadata.root_document(layout.root_attributes(), arrays, documents)
    yield Phase.ROOT_METADATA, METADATA_FILE, metadata.encode(root)


def _new_chunks(old: Array | None, array: Array, time_dimension: str) -> Iterator[Index]:
    """Return the chunks of a coordinate that must be written, given the array as it was."""
    if old is None or old.shape[1:] != array.shape[1:]:
        return chunk_indices(array)
    if old.shape == array.shape:
        return iter(())
    if array.dimensions[0] != time_dimension:
        return chunk_indices(array)
    # A chunk of times is written whole, so the last old chunk already has the times that follow it.
    written = math.ceil(old.shape[0] / array.chunks[0]) * array.chunks[0]
    return chunk_indices(array, written)
