"""Marks and helpers for the tests that use a bucket."""

import json
import re
import uuid
from pathlib import Path

import pytest

on_both_servers = pytest.mark.parametrize("server", ["moto", "seaweedfs"], indirect=True)
on_seaweedfs = pytest.mark.parametrize("server", ["seaweedfs"], indirect=True)


def new_location():
    return f"s3://weather/{uuid.uuid4().hex}"


def prefix_of(location):
    return location.removeprefix("s3://weather/")


def keys_under(server, prefix, bucket="weather"):
    """List keys with boto3, which shares no code with the client that is being tested."""
    pages = server.client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
    return {entry["Key"] for page in pages for entry in page.get("Contents", [])}


def json_in_manual(heading):
    """Return the JSON examples under a heading of docs/scale.md."""
    page = (Path(__file__).parents[2] / "docs/scale.md").read_text()
    section = page.split(f"### {heading}\n")[1].split("\n##")[0]
    return [json.loads(example) for example in re.findall(r"```json\n(.*?)```", section, re.DOTALL)]


def documented_policies():
    """Return the manual's policies by access key, and for each action a variant that lacks it."""
    policies = dict(zip(("writer", "reader"), json_in_manual("Permissions"), strict=True))
    for user, policy in policies.copy().items():
        (statement,) = policy["Statement"]
        for action in statement["Action"]:
            lesser = statement | {"Action": [other for other in statement["Action"] if other != action]}
            policies[f"{user}-without-{action.removeprefix('s3:')}"] = policy | {"Statement": [lesser]}
    return policies
