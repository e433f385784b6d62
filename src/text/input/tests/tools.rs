//! Other tools' listings and logs.

use super::*;

fn found(pairs: &[(&str, u64)]) -> Result<Vec<(String, u64)>, String> {
    Ok(pairs.iter().map(|&(id, size)| (id.to_owned(), size)).collect())
}

#[test]
fn every_listing_gives_the_same_chunks_without_folders_and_totals() {
    let listings = [
        "                           PRE sub/\n2024-01-31 15:05:30 1234567890 t/a.txt\n\
         2024-01-31 15:05:31          8 KiB b+é\n2024-01-31 15:05:32          0 t/\n\n\
         Total Objects: 3\n   Total Size: 1234567898\n",
        "None\nCONTENTS\tFULL_OBJECT\t\"e\"\tt/a.txt\t2024-01-31T15:05:30+00:00\t1234567890\tSTANDARD\n\
         OWNER\tme\t1\nCONTENTS\t\"f\"\tKiB b+é\t2024-01-31T15:05:30+00:00\t8\tSTANDARD\nCOMMONPREFIXES\tsub/",
        "1234567890 t/a.txt \n        8 KiB b+é\n",
        "1234567890 2024-01-31 15:05:30.000000000 t/a.txt\r\n        8 2024-01-31 15:05:30.5 KiB b+é",
        r#"{
          "IsTruncated": false, "Contents": [
            {"Key": "t/", "Size": 0},
            {"Key": "t/a.txt", "Size": 1234567890, "Owner": {
                "ID": "1"
            }},
            {"Key": "KiB b+\u00e9", "Size": 8}
          ],
          "CommonPrefixes": [{"Prefix": "sub/"}], "Prefix": "\"Contents\": ["
        }"#,
        r#"{"Contents":[{"Key":"t/a.txt","Size":1234567890}],"NextToken":"x"}
           {"Contents":[{"Key":"KiB b+é","Size":8}]}"#,
        r#"[{"Key":"t/","LastModified":"","Size":0},{"Key":"t/a.txt","LastModified":"","Size":1234567890},
            {"Key":"KiB b+é","LastModified":"","Size":8}]"#,
        r#"[{"Key":"t/","Size":0},{"Key":"t/a.txt","Size":1234567890},{"Key":"KiB b+é","Size":8}]"#,
        r#"[{"Path":"t","Name":"t","Size":-1,"IsDir":true},
            {"Path":"t/a.txt","Name":"a.txt","Size":1234567890,"IsDir":false,"ID":"k"},
            {"Path":"KiB b+é","Name":"KiB b+é","Size":8,"IsDir":false}]"#,
    ];
    for listing in listings {
        let expected = found(&[("t/a.txt", 1_234_567_890), ("KiB b+é", 8)]);
        assert_eq!(manifest(listing, ""), expected, "{listing}");
    }
}

#[test]
fn an_inventory_is_decoded_and_gives_only_current_versions() {
    let etag = "0123456789abcdef0123456789abcdef-2";
    let plain = format!(r#""b","a+b%2B%C3%A9","5","2024-01-31T15:05:30.000Z","{etag}""#);
    let versioned = format!(
        r#""b","old","v1","false","false","9"
           "b","gone","v2","true","true",""
           "b","dir%2F","","true","false","0"
           "b","a+b%2B%C3%A9","v3","true","false","5","{etag}""#
    );
    for text in [plain.clone(), versioned] {
        let [chunk] = &chunks(text, "--format s3-inventory", Sizes::Required).unwrap()[..] else {
            panic!()
        };
        assert_eq!((&*chunk.id, chunk.size_bytes, &*chunk.version), ("a b+é", Some(5), etag));
    }
    assert_fails(manifest(plain, ""), "file: has no header, and looks like S3 Inventory");
}

#[test]
fn a_listing_that_would_give_wrong_or_too_few_chunks_is_refused() {
    let line = "2024-01-31 15:05:30    8 Bytes a\n";
    assert_eq!(manifest(line, ""), found(&[("a", 8)]));
    for (text, expected) in [
        (format!("{line}2024-01-31 15:05:30    1.0 KiB b"), "file, line 2: has a rounded size"),
        (format!("{line}{line}An error occurred"), "file, line 3: is unlike the other lines"),
        ("{\"Contents\": [],\n\"NextToken\": \"x\"}".into(), "file, line 2: says that the listing"),
        ("id,path,size\n1,a,2".into(), "file, line 1: the chunk ID is ambiguous"),
        ("4\t./a\n8\t./b".into(), "file, line 1"),
    ] {
        assert_fails(manifest(text, ""), expected);
    }
}

#[test]
fn a_prefix_is_cut_off_and_rows_without_it_are_left_out() {
    let text = "key,size\ntables/a,1\nother/b,2\ntables/,0";
    assert_eq!(manifest(text, "--strip-prefix tables/"), found(&[("a", 1)]));
}

#[test]
fn every_log_counts_the_reads_by_path_and_says_what_it_left_out() {
    let requests = [
        ("GET", "a%20b?x=1", 200),
        ("HEAD", "c", 200),
        ("GET", "d", 206),
        ("GET", "missing", 404),
        ("PUT", "e", 200),
        ("GET", "a%20b", 200),
    ];
    let log = |line: fn(&str, &str, u16) -> String| {
        requests.map(|(method, path, status)| line(method, path, status)).join("\n")
            + "\n10.0.0.1 - -"
    };
    let common = log(|method, path, status| {
        format!(r#"::1 - me [31/Jan/2024:15:05:00 +0100] "{method} {path} HTTP/1.1" {status} 7"#)
    });
    let combined = log(|method, path, status| {
        format!(
            r#"host:80 ::1 - - [31/Jan/2024:15:05:00 +0000] "{method} {path} HTTP/2" {status} 7 "-" "a, b""#
        )
    });
    let s3 = log(|method, path, status| {
        let key = path.split('?').next().unwrap();
        format!(
            r#"o b [31/Jan/2024:15:05:00 +0000] ::1 - R1 REST.{method}.OBJECT {key} "{method} /b/{path} HTTP/1.1" {status} - 7 99 1"#
        )
    });
    let cloudfront = "#Version: 1.0\n#Fields: date time sc-bytes cs-method cs-uri-stem sc-status\n"
        .to_owned()
        + &log(|method, path, status| {
            format!("2024-01-31\t15:05:00\t7\t{method}\t{path}\t{status}")
        });
    for (text, format) in [
        (common, "common-log"),
        (combined, "common-log"),
        (s3, "s3-access-log"),
        (cloudfront, "cloudfront"),
    ] {
        let trace = trace(gzip(text.as_bytes()), "", Needs { seconds: true, sizes: true }).unwrap();
        assert_eq!((trace.accesses.len(), &trace.sizes[..]), (3, &[7, 7][..]), "{text}");
        let said = r#"with IDs such as "a b", "d". Left out 4 lines with no successful GET."#;
        assert_eq!(trace.reading.to_string(), format!("Read as {format}, {said}"));
    }
}

#[test]
fn a_request_id_beside_a_path_is_a_question() {
    let text = r#"{"id": "r0", "uri": "/a"}"#;
    assert_fails(trace(text, "", Needs::default()), "file, line 1: the chunk ID is ambiguous");
    let reading = trace(text, "--id-column uri", Needs::default()).unwrap().reading;
    assert_eq!(
        reading.to_string(),
        r#"Read as json, from the column "uri", with IDs such as "/a"."#
    );
}
