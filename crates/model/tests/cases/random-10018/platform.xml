<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Full">
<cluster id="c002" prefix="c002-" suffix=".x" radical="0-4" speed="1654Mf" core="2" bw="218.1MBps" lat="198us" sharing_policy="SPLITDUPLEX" bb_bw="206.7MiBps" bb_lat="836us" loopback_bw="42.8MBps" loopback_lat="7.95ms"/>
<zone id="z003" routing="Dijkstra">
<host id="h004" speed="1161Mf"><disk id="d0" read_bw="107967.0kBps" write_bw="25.0MiBps"/><disk id="d1" read_bw="234.0MBps" write_bw="210.9MBps"/></host>
<host id="h005" speed="709Mf"><disk id="d0" read_bw="296350.1kBps" write_bw="233.2MiBps"/><disk id="d1" read_bw="55.9MiBps" write_bw="1190.0Mbps"/></host>
<router id="r006"/>
<link id="l007" bandwidth="154.5MBps" latency="347us" sharing_policy="SPLITDUPLEX"/>
<link id="l008" bandwidth="189641.8kBps" latency="10.17ms" sharing_policy="SHARED"/>
<link id="l009" bandwidth="187196.7kBps" latency="430us" sharing_policy="SPLITDUPLEX"/>
<link id="l010" bandwidth="1221.5Mbps" latency="379us" sharing_policy="SHARED"/>
<link id="l011" bandwidth="168.6MiBps" latency="16.66ms" sharing_policy="SPLITDUPLEX"/>
<link id="l012" bandwidth="243.7MiBps" latency="15.10ms" sharing_policy="SHARED"/>
<route src="h004" dst="r006"><link_ctn id="l007" direction="DOWN"/><link_ctn id="l008"/></route>
<route src="h005" dst="h004"><link_ctn id="l009" direction="UP"/><link_ctn id="l010"/></route>
<bypassRoute src="h004" dst="h005"><link_ctn id="l011" direction="UP"/><link_ctn id="l012"/></bypassRoute>
</zone>
<link id="l013" bandwidth="925.4Mbps" latency="865us" sharing_policy="SHARED"/>
<link id="l014" bandwidth="189.3MBps" latency="569us" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="z003" dst="c002" gw_src="r006" gw_dst="c002-c002_router.x"><link_ctn id="l013"/></zoneRoute>
<bypassZoneRoute src="z003" dst="c002" gw_src="r006" gw_dst="c002-c002_router.x"><link_ctn id="l014" direction="DOWN"/></bypassZoneRoute>
</zone>
</zone>
</platform>
