<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/weight-S" value="5000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Floyd">
<zone id="z002" routing="Full">
<cluster id="c003" prefix="c003-" suffix=".x" radical="0-2" speed="956Mf" core="3" bw="1643.3Mbps" lat="1.58ms" sharing_policy="SHARED" bb_bw="127869.7kBps" bb_lat="867us" limiter_link="211.2MBps" loopback_bw="1093.0Mbps" loopback_lat="5.01ms"/>
<cluster id="c004" prefix="c004-" suffix=".x" radical="0-5" speed="616Mf" core="2" bw="299.8MBps" lat="20.91ms" sharing_policy="SPLITDUPLEX" limiter_link="139.4MBps" loopback_bw="25150.8kBps" loopback_lat="615us"/>
<link id="l005" bandwidth="2177.5Mbps" latency="531us" sharing_policy="SPLITDUPLEX"/>
<link id="l006" bandwidth="262.2MiBps" latency="860us" sharing_policy="SHARED"/>
<zoneRoute src="c004" dst="c003" gw_src="c004-c004_router.x" gw_dst="c003-c003_router.x"><link_ctn id="l005" direction="UP"/></zoneRoute>
<bypassZoneRoute src="c003" dst="c004" gw_src="c003-c003_router.x" gw_dst="c004-c004_router.x"><link_ctn id="l006"/></bypassZoneRoute>
</zone>
<cluster id="c007" prefix="c007-" suffix=".x" radical="0-1" speed="715Mf" core="3" bw="133.1MiBps" lat="22.35ms" sharing_policy="SPLITDUPLEX" bb_bw="2116.7Mbps" bb_lat="22.95ms" limiter_link="34428.1kBps" loopback_bw="620.7Mbps" loopback_lat="151us"/>
<link id="l008" bandwidth="186.0MBps" latency="184us" sharing_policy="SHARED"/>
<link id="l009" bandwidth="187.8MBps" latency="446us" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="c007" dst="z002" gw_src="c007-c007_router.x" gw_dst="c003-c003_router.x"><link_ctn id="l008"/></zoneRoute>
<bypassZoneRoute src="z002" dst="c007" gw_src="c003-c003_router.x" gw_dst="c007-c007_router.x"><link_ctn id="l009" direction="DOWN"/></bypassZoneRoute>
</zone>
</zone>
</platform>
