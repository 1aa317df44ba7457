//! Routes and disks where SimGrid has nothing to compare with.

use crate::support::*;
use tracefan_model::Failure;
use tracefan_model::actor::Simulation;
use tracefan_model::workload::Fate;

fn cluster(id: &str) -> String {
    format!(
        r#"<cluster id="{id}" prefix="{id}" suffix="" radical="0-1" speed="1Gf" bw="100MBps" lat="1ms"/>"#
    )
}

#[test]
fn clusters_in_a_cluster_zone_are_entered_at_their_routers() {
    let platform = platform(&format!(
        r#"<platform><zone id="site" routing="Cluster">{}{}<host id="head" speed="1Gf"/>
           <link id="uplink" bandwidth="1GBps" sharing_policy="SPLITDUPLEX"/>
           <host_link id="a" up="uplink_UP" down="uplink_DOWN"/><backbone id="core" bandwidth="1GBps"/>
           </zone></platform>"#,
        cluster("a"),
        cluster("b")
    ));
    let route = |from, to| {
        let hops = platform
            .route(platform.host(from).unwrap(), platform.host(to).unwrap())
            .unwrap();
        hops.into_iter().map(|hop| hop.link).collect::<Vec<_>>()
    };
    assert_eq!(
        route("a0", "b1"),
        ["a_link_0_UP", "uplink_UP", "core", "b_link_1_DOWN"]
    );
    assert_eq!(
        route("head", "a1"),
        ["core", "uplink_DOWN", "a_link_1_DOWN"]
    );
    assert_eq!(route("a0", "a1"), ["a_link_0_UP", "a_link_1_DOWN"]);
}

#[test]
fn a_zone_in_a_vivaldi_zone_lies_where_its_gateway_does() {
    let xml = format!(
        r#"<platform>{IDEAL}<zone id="world" routing="Vivaldi">
           <peer id="a" speed="1Gf" bw_in="1GBps" bw_out="100MBps" coordinates="0 0 1"/>
           <zone id="site" routing="Full"><host id="b" speed="1Gf"/><router id="other"/>
           <router id="router_site" coordinates="3 4 2"/><link id="l" bandwidth="1GBps" latency="2ms"/>
           <route src="router_site" dst="b"><link_ctn id="l"/></route></zone></zone></platform>"#
    );
    let transfer =
        r#"{"activities": [{"id": "x", "kind": "comm", "src": "a", "dst": "b", "bytes": 1e8}]}"#;
    assert_finishes(fates(&xml, transfer)[0], 0.008 + 0.002 + 1.0);
}

const DISK_HOST: &str =
    r#"<host id="c" speed="1Gf"><disk id="d" read_bw="100MBps" write_bw="40MBps"/></host>"#;

#[test]
fn a_disk_fails_with_its_host() {
    let xml = ideal_pair(
        "",
        &format!("{DISK_HOST}{}", trace("HOST_AVAIL", "c", "1 0")),
    );
    let reads = r#"{"activities": [
        {"id": "short", "kind": "read", "host": "c", "bytes": 1e7},
        {"id": "long", "kind": "read", "host": "c", "disk": "d", "bytes": 1e9}]}"#;
    let fates = fates(&xml, reads);
    assert_finishes(fates[0], 0.2);
    assert_eq!(fates[1], Fate::Failed(Failure::HostOff));
}

#[test]
fn an_actor_reads_and_writes_at_once_within_the_larger_bandwidth() {
    let platform = platform(&ideal_pair("", DISK_HOST));
    let host = platform.host("c").unwrap();
    let (_, disk) = platform.disks(host).next().unwrap();
    let simulation = Simulation::new(&platform);
    simulation.spawn("copier", host, async move |me| {
        let writing = me.write(disk, 80e6);
        me.read(disk, 60e6).await?;
        assert_near(me.now(), 1.0, 1e-9);
        writing.await
    });
    assert_near(simulation.run().unwrap().seconds, 2.0, 1e-9);
}
