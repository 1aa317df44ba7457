//! The columns that are encoded here, against the `parquet` crate's own writer.

use super::{indexed::Indexed, value::Value, *};
use parquet::{
    data_type::{ByteArrayType, DataType, Int64Type},
    schema::types::SchemaDescriptor,
};

/// The file that has these rows in its only column, as written here and by the crate.
fn files<V: Value, T: DataType>(field: &str, rows: &[V], convert: fn(V) -> T::T) -> [Vec<u8>; 2] {
    let schema: TypePtr = parse_message_type(&format!("message m {{ required {field}; }}"))
        .unwrap()
        .into();
    let file = || SerializedFileWriter::new(Vec::new(), schema.clone(), properties()).unwrap();

    let mut indexed = Indexed::default();
    for some in rows.chunks(777) {
        some.iter().for_each(|&value| indexed.push(value));
        indexed.write_full_pages().unwrap();
    }
    let descriptor = SchemaDescriptor::new(schema.clone()).column(0);
    let column = indexed.close(descriptor).unwrap();
    let mut ours = file();
    let mut group = ours.next_row_group().unwrap();
    group.append_column(&column.bytes, column.closed).unwrap();
    group.close().unwrap();

    let mut theirs = file();
    let mut group = theirs.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    let converted = Vec::from_iter(rows.iter().copied().map(convert));
    let writer = column.typed::<T>();
    writer.write_batch(&converted, None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    [ours, theirs].map(|file| file.into_inner().unwrap())
}

/// Numbers below `distinct`, of which each comes up to `longest_run` times in a row.
fn numbers(rows: usize, distinct: u64, longest_run: u64) -> Vec<u64> {
    let mut state = rows as u64;
    let mut below = |limit: u64| {
        state = state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        (state >> 24) % limit
    };
    let mut numbers = Vec::new();
    while numbers.len() < rows {
        let run = 1 + below(longest_run) as usize;
        numbers.resize(rows.min(numbers.len() + run), below(distinct));
    }
    numbers
}

fn check_addresses(rows: usize, distinct: u64, longest_run: u64) {
    let mut addresses = numbers(rows, distinct, longest_run);
    for address in &mut addresses {
        *address = address.rotate_right(1);
    }
    let field = "int64 address (INTEGER(64, false))";
    let [ours, theirs] = files::<_, Int64Type>(field, &addresses, |it| it as i64);
    assert!(ours == theirs, "{rows}, {distinct}, {longest_run}");
}

#[test]
fn runs_and_groups_of_every_length_have_the_crates_bytes() {
    for rows in (1..40).chain(500..516).chain([PAGE_ROWS, PAGE_ROWS + 1]) {
        for (distinct, longest_run) in [(1, 1), (2, 1), (3, 12), (100, 1), (5000, 30)] {
            check_addresses(rows, distinct, longest_run);
        }
    }
}

#[test]
fn a_dictionary_grows_and_closes_as_the_crates_does() {
    for (distinct, longest_run) in [(140_000, 1), (u64::MAX, 1), (u64::MAX, 3)] {
        check_addresses(500_000, distinct, longest_run);
    }
}

#[test]
fn signed_numbers_and_text_have_the_crates_metadata() {
    let picks = numbers(50_000, 4, 20);
    let signed = Vec::from_iter(picks.iter().map(|&pick| pick as i64 - 2));
    let [ours, theirs] = files::<_, Int64Type>("int64 size", &signed, |it| it);
    assert!(ours == theirs);

    let names = picks.iter().map(|&it| ["sh", "", "é", "xz"][it as usize]);
    let names = Vec::from_iter(names);
    let [ours, theirs] = files::<_, ByteArrayType>("binary name (STRING)", &names, Into::into);
    assert!(ours == theirs);
}
