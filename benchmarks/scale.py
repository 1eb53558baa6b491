"""The cost of a radar tar on each kind of storage and on a cluster, all on this machine."""

from benchmarks import data
from benchmarks.measure import header, ingest, row
from tests.servers import dask_cluster, s3_server


def run():
    header("ten days of radar tars", "whole load", "per tar")
    tars = data.radar_days(10)

    def measure(title, *flags, environment=None):
        seconds = ingest("load", tars, "--state", data.scratch(), *flags, environment=environment).seconds
        row(title, f"{seconds:.1f} s", f"{1000 * seconds / 1440:.0f} ms")

    measure("local disk", "--stores", stores := data.scratch())
    with dask_cluster(data.scratch()) as cluster:
        measure("local disk, two Dask workers", "--stores", data.scratch(), "--scheduler", cluster.address)
    with s3_server() as server:
        measure("moto's S3 server", "--stores", "s3://weather/stores", environment=server.environment)
    files = [path.stat().st_size for path in stores.glob("*.zarr/**/*") if path.is_file()]
    print(f"\nEach tar leaves {len(files) / 1440:.2f} files and {sum(files) / 1440 / 1000:.0f} kB.")
