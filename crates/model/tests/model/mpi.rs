//! MPI programs and traces.

use crate::support::*;
use tracefan_model::actor::Simulation;
use tracefan_model::mpi::{Options, Outcome, launch, replay};
use tracefan_model::{Error, Platform};

#[test]
fn every_trace_agrees_with_smpirun() {
    let folders: Vec<_> = std::fs::read_dir(in_crate("tests/mpi"))
        .unwrap()
        .map(|it| it.unwrap().path())
        .collect();
    let folders: Vec<_> = folders.into_iter().filter(|path| path.is_dir()).collect();
    assert!(
        folders.len() >= 10,
        "only {} traces were found",
        folders.len()
    );
    for folder in folders {
        let platform = Platform::read_for_mpi(&folder.join("platform.xml")).unwrap();
        let outcome = replay(&platform, &folder.join("trace.txt"), &Options::default()).unwrap();
        let expected: f64 = std::fs::read_to_string(folder.join("expected.txt"))
            .unwrap()
            .trim()
            .parse()
            .unwrap();
        let error = outcome.seconds / expected - 1.0;
        assert!(error.abs() <= 0.01, "{}: off by {error}", folder.display());
    }
}

/// A message takes 0.08 s, and its receive is posted after 1 s.
#[test]
fn the_protocol_decides_when_a_send_and_its_receive_return() {
    const BYTES: u64 = 10_000_000 - 16;
    for (eager_below, buffered_below, sent, received) in [
        (0, BYTES, 1.08, 1.08),
        (BYTES, BYTES + 1, 0.0, 1.08),
        (BYTES + 1, BYTES + 1, 0.0, 1.0),
    ] {
        let thresholds = format!(
            r#"<prop id="smpi/async-small-thresh" value="{eager_below}"/>
               <prop id="smpi/send-is-detached-thresh" value="{buffered_below}"/></config>"#
        );
        let config = IDEAL.replace("</config>", &thresholds);
        let platform = platform(&pair_xml(&config, "", r#"bandwidth="125MBps""#, ""));
        let simulation = Simulation::new(&platform);
        launch(&simulation, platform.hosts(), move |me| async move {
            if me.number() == 0 {
                me.send(1, 5, BYTES).await?;
                assert_near(me.context().now(), sent, 1e-9);
                return Ok(());
            }
            me.context().sleep(1.0).await?;
            let status = me.receive(None, None).await?;
            assert_eq!((status.source, status.tag, status.bytes), (0, 5, BYTES));
            Ok(())
        });
        let summary = simulation.run().unwrap();
        assert_eq!(summary.failures, []);
        assert_near(summary.seconds, received, 1e-9);
    }
}

/// The first file is the trace. One named `hosts` is the host file.
fn run(files: &[(&str, &str)]) -> Result<Outcome, Error> {
    let folder = tempfile::tempdir().unwrap();
    let mut options = Options::default();
    for (name, text) in files {
        std::fs::write(folder.path().join(name), text).unwrap();
        if *name == "hosts" {
            options.host_file = Some(folder.path().join(name));
        }
    }
    let platform = platform(&ideal_pair("", r#"<host id="island" speed="1Gf"/>"#));
    replay(&platform, &folder.path().join(files[0].0), &options)
}

#[test]
fn a_trace_may_be_a_list_of_files_and_ranks_may_share_a_host() {
    let files = [
        ("list", "first\r\n\r\nsecond\r\n"),
        ("first", "# rank 0\n0 init\n0 compute 1e9\n0 finalize"),
        ("second", "1\tcompute 3e9\n"),
        ("hosts", "a:2\nb\n"),
    ];
    assert_eq!(run(&files[..3]).unwrap().finishes, [1.0, 3.0]);
    assert_eq!(run(&files).unwrap().finishes, [2.0, 4.0]);
}

#[test]
fn a_wrong_trace_is_located() {
    for (trace, cause) in [
        ("0 init\n0 jump 3", "trace:2: `jump`: unknown action"),
        (
            "0 init\n0 send 1 0 8",
            "trace:2: `send`: the trace has no rank 1",
        ),
        ("0 init\n0 send 0 0", "trace:2: `send`: a count is missing"),
        ("0 compute 1,5", "trace:1: `compute`: the work `1,5`"),
        ("0 bcast 8 0 -1", "the datatype -1 is not a predefined one"),
        ("0 bcast 1e300", "above the limit"),
        ("0 barrier 1", "one argument too many"),
        ("0 wait 0 0 1", "no isend or irecv"),
        ("0 init\nsend 1", "trace:2: expected `RANK ACTION"),
        ("1 init", "rank 0 has no line"),
        ("99999999 init", "more ranks than the limit"),
        ("", "no action"),
        (
            "missing.txt",
            "trace:1: expected `RANK ACTION …` or the name of a trace",
        ),
        ("0 recv 1 0 8\n1 recv 0 0 8", "trace:2"),
        (
            "0 send 1 0 8\n1 init",
            "`rank 0` waits to send to `MPI inbox of rank 1`",
        ),
        (
            "0 send 2 0 1e6\n1 init\n2 recv 0 0 1e6",
            "trace:1: rank 0 fails: the platform has no route",
        ),
    ] {
        let error = run(&[("trace", trace)]).unwrap_err().to_string();
        assert!(error.contains(cause), "{trace:?}: {error}");
    }
    let error = run(&[("trace", "0 init"), ("hosts", "a\nz:2")])
        .unwrap_err()
        .to_string();
    assert!(
        error.ends_with("hosts:2: the platform has no host `z`"),
        "{error}"
    );
}
