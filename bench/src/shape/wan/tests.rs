use super::*;

const PLAIN: &str = ",São Paulo,B,C\nSão Paulo,0,10.5,20\nB,10.5,0,30\nC,20,30,0\n";

#[test]
fn the_papers_regions_are_mirrored() {
    let wan = Wan::load(Path::new("Paper")).unwrap();
    assert_eq!(
        wan.regions,
        ["Oregon", "Ohio", "Ireland", "Canada", "Seoul"]
    );
    assert_eq!(wan.round_trip_ms[4], [123.0, 165.0, 232.0, 175.0, 0.0]);
}

#[test]
fn every_way_of_saving_a_table_reads_the_same() {
    let expected = Wan {
        regions: ["São Paulo", "B", "C"].map(String::from).into(),
        round_trip_ms: [[0., 10.5, 20.], [10.5, 0., 30.], [20., 30., 0.]]
            .map(Vec::from)
            .into(),
    };
    let tabs = format!("\u{feff}{}", PLAIN.replace(',', "\t"));
    let variants: [Vec<u8>; _] = [
        PLAIN.into(),
        (PLAIN.replacen('\n', "\n-,ms,ms,ms\n", 1) + "Average,10,13,17").into(),
        "C,From,B,Note\n20,São Paulo,10.5,checked\n30,B,,\n".into(),
        PLAIN.replace('\n', "\r").into(),
        format!("\u{feff}{}", PLAIN.replace('\n', "\r\n")).into(),
        tabs.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        WINDOWS_1252.encode(PLAIN).0.into(),
        format!("sep=;\n{}", PLAIN.replace(',', ";").replace('.', ",")).into(),
        "Round trips, May\n,,,\n,from \\ to,c,b,\n,São Paulo,20 ms,\"10,5\",\n\n\
         ,B,0.03s,-,\nA note,,,\n,C,-,,"
            .into(),
    ];
    for bytes in variants {
        let text = String::from_utf8_lossy(&bytes);
        assert_eq!(Wan::parse(&bytes).unwrap(), expected, "{text}");
    }
}

#[test]
fn a_bad_table_is_refused_with_the_place() {
    for (text, reason) in [
        (String::new(), "no header"),
        ("0,1\n1,0\n".into(), "no header"),
        ("PK\x03\x04".into(), "workbook"),
        (PLAIN.replace("0,30", "0,far"), "line 3: \"far\" is not"),
        (PLAIN.replace("0,30", "0,-30"), "line 3: \"-30\" is not"),
        (PLAIN.replace("0,30", "0,\"1,200\""), "1200 or 1.200"),
        (PLAIN.replace("30", ""), "between \"B\" and \"C\""),
        (PLAIN.replace("\nC", "\nb"), "line 4 repeats \"b\""),
        (PLAIN.replace("30,0", "30,0,7"), "line 4: no region heads"),
    ] {
        let error = format!("{:#}", Wan::parse(text.as_bytes()).unwrap_err());
        assert!(error.contains(reason), "{text}: {error}");
    }
}
