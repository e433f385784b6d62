"""Call by call with boto3, while the scheduler is down."""

from datetime import timedelta
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest
from botocore.exceptions import ClientError
from clients import FOLDERS, GATEWAY, ODD_KEYS, SOURCE, boto

gateway, source = boto(GATEWAY), boto(SOURCE)
FACTS = ["ETag", "LastModified", "ContentLength", "ContentRange"]


def answer(call, **request):
    try:
        got = call(Bucket="bucket", **request)
    except ClientError as error:
        return error.response["Error"]["Code"]
    return [got.get(fact) for fact in FACTS], got["Body"].read() if "Body" in got else None


def listing(s3, call, size=1000, **request):
    pages = s3.get_paginator(call).paginate(
        Bucket="bucket", PaginationConfig={"PageSize": size}, **request
    )
    found = pages.build_full_result()
    objects = [
        [it[fact] for fact in ["Key", "ETag", "Size", "LastModified"]]
        for it in found.get("Contents", [])
    ]
    return objects, [it["Prefix"] for it in found.get("CommonPrefixes", [])]


@pytest.mark.parametrize("folder", FOLDERS)
def test_reads(folder):
    for key in [f"data/{folder}/odd/{name}" for name in ODD_KEYS]:
        head = source.head_object(Bucket="bucket", Key=key)
        tag, time = head["ETag"], head["LastModified"]
        for request in [
            {},
            {"IfMatch": tag},
            {"IfMatch": '"other"'},
            {"IfNoneMatch": tag},
            {"IfModifiedSince": time},
            {"IfUnmodifiedSince": time - timedelta(seconds=5)},
        ]:
            for call in ["get_object", "head_object"]:
                ours, theirs = [
                    answer(getattr(s3, call), Key=key, **request) for s3 in [gateway, source]
                ]
                assert ours == theirs, (key, call, request)
        for part in ["bytes=2-5", "bytes=-3", "bytes=4-", "bytes=4-9999", "bytes=9999-"]:
            ours, theirs = [answer(s3.get_object, Key=key, Range=part) for s3 in [gateway, source]]
            assert ours == theirs, (key, part)
    assert answer(gateway.get_object, Key=f"data/{folder}/none") == "NoSuchKey"
    assert answer(gateway.get_object, Key=f"data/{folder}/odd/empty")[1] == b""


@pytest.mark.parametrize("call", ["list_objects", "list_objects_v2"])
@pytest.mark.parametrize("delimiter", ["", "/"])
def test_listings(call, delimiter):
    for prefix in [
        "data/",
        "data/l",
        "data/lake/odd/",
        "data/lake/odd/a",
        "data/marker/",
        "data/x",
    ]:
        request = {"Prefix": prefix, "Delimiter": delimiter}
        expected = listing(source, "list_objects_v2", **request)
        assert listing(gateway, call, **request) == expected, prefix
        if "odd" in prefix or delimiter:
            assert listing(gateway, call, 2, **request) == expected, prefix


def test_nothing_outside_the_prefix_shows():
    inside = listing(source, "list_objects_v2", Prefix="data/")
    assert (
        listing(gateway, "list_objects_v2")
        == listing(gateway, "list_objects", Prefix="dat")
        == inside
    )
    assert listing(gateway, "list_objects_v2", Delimiter="/") == ([], ["data/"])
    for request in [{"Prefix": "secret/"}, {"Prefix": "data/../secret/"}, {"StartAfter": "data0"}]:
        assert listing(gateway, "list_objects_v2", **request) == ([], []), request
    for key in ["secret/a", "database", "data/../secret/a", "data//secret/a"]:
        assert answer(gateway.get_object, Key=key) == "NoSuchKey", key


def test_buckets_and_refusals():
    assert [bucket["Name"] for bucket in gateway.list_buckets()["Buckets"]] == ["bucket"]
    assert gateway.get_bucket_location(Bucket="bucket")["LocationConstraint"] is None
    gateway.head_bucket(Bucket="bucket")
    with pytest.raises(ClientError, match="NoSuchBucket"):
        gateway.list_objects_v2(Bucket="other")
    for request in [{"VersionId": "null"}, {"PartNumber": 1}, {"Range": "bytes=1-2"}]:
        for call in ["get_object", "head_object"]:
            ours, theirs = [
                answer(getattr(s3, call), Key="data/listed é", **request)
                for s3 in [gateway, source]
            ]
            assert ours == theirs, (call, request)
    assert answer(gateway.get_object, Key="data/marker/")[1] == b""


def test_presigned_urls():
    def url(seconds):
        signer, request = (
            boto(GATEWAY, signature_version="s3v4"),
            {"Bucket": "bucket", "Key": "data/listed é"},
        )
        return signer.generate_presigned_url("get_object", request, seconds)

    assert urlopen(url(60), timeout=30).read() == b"12345"
    for refused in [url(60).replace("Expires=60", "Expires=61"), url(60).split("?")[0]]:
        with pytest.raises(HTTPError, match="403"):
            urlopen(refused, timeout=30)
